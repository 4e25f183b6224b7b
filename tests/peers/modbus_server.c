/* A libmodbus server: "modbus_server tcp PORT [QUIRKS]" or "modbus_server rtu DEVICE [QUIRKS]".
 *
 * It is unit 1 and has 200 addresses in each table. Input register N holds 1000 + N, but for
 * these, which libmodbus lays out: 100 float32 12.5 and 102 int32 -100000 with the high word
 * first, 104 float32 12.5 with the low word first, 106 int16 -5. Every third discrete input is on.
 *
 * Quirks: g refuses addresses 5 and 6; m refuses functions 15, 16 and 22; s refuses 5 and 6.
 * It prints "FUNCTION ADDRESS COUNT" for each request, before it replies.
 */
#include <errno.h>
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/select.h>
#include <unistd.h>

static modbus_mapping_t *tables;
static const char *quirks = "";

static int serve(modbus_t *context) {
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    int size = modbus_receive(context, request);
    if (size <= 0) return size;
    const uint8_t *pdu = request + modbus_get_header_length(context);
    int function = pdu[0], address = pdu[1] << 8 | pdu[2];
    int single = function == 5 || function == 6;
    int count = single || function == 22 ? 1 : pdu[3] << 8 | pdu[4];
    printf("%d %d %d\n", function, address, count);
    if ((strchr(quirks, 'm') && function >= 15) || (strchr(quirks, 's') && single))
        return modbus_reply_exception(context, request, MODBUS_EXCEPTION_ILLEGAL_FUNCTION);
    if (address + count > 200 || (strchr(quirks, 'g') && address <= 6 && address + count > 5))
        return modbus_reply_exception(context, request, MODBUS_EXCEPTION_ILLEGAL_DATA_ADDRESS);
    return modbus_reply(context, request, size, tables);
}

static void serve_tcp(int port) {
    modbus_t *context = modbus_new_tcp("127.0.0.1", port);
    int listener = modbus_tcp_listen(context, 8);
    if (listener < 0) exit(1);
    fd_set sockets;
    FD_ZERO(&sockets);
    FD_SET(listener, &sockets);
    puts("ready");
    for (;;) {
        fd_set ready = sockets;
        select(FD_SETSIZE, &ready, NULL, NULL, NULL);
        for (int socket = 0; socket < FD_SETSIZE; socket++) {
            if (!FD_ISSET(socket, &ready)) continue;
            if (socket == listener) {
                int client = modbus_tcp_accept(context, &listener);
                if (client >= 0) FD_SET(client, &sockets);
                continue;
            }
            modbus_set_socket(context, socket);
            if (serve(context) < 0) {
                close(socket);
                FD_CLR(socket, &sockets);
            }
        }
    }
}

static void serve_rtu(const char *device) {
    modbus_t *context = modbus_new_rtu(device, 19200, 'N', 8, 1);
    modbus_set_slave(context, 1);
    if (modbus_connect(context) < 0) exit(1);
    puts("ready");
    while (serve(context) >= 0 || errno == ETIMEDOUT || errno >= MODBUS_ENOBASE) {}
}

int main(int count, char **arguments) {
    if (count < 3) return 2;
    if (count > 3) quirks = arguments[3];
    setvbuf(stdout, NULL, _IOLBF, 0);
    tables = modbus_mapping_new(200, 200, 200, 200);
    uint16_t *inputs = tables->tab_input_registers;
    for (int n = 0; n < 200; n++) {
        inputs[n] = 1000 + n;
        tables->tab_input_bits[n] = n % 3 == 0;
    }
    modbus_set_float(12.5f, inputs + 104);
    inputs[100] = inputs[105];
    inputs[101] = inputs[104];
    MODBUS_SET_INT32_TO_INT16(inputs, 102, -100000);
    inputs[106] = (uint16_t)-5;
    if (strcmp(arguments[1], "tcp") == 0) serve_tcp(atoi(arguments[2]));
    serve_rtu(arguments[2]);
    return 1;
}
