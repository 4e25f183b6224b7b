/* A co-simulation FMU, of FMI 2 or with -DFMI3 of FMI 3: gain / ((lag s + 1)(2 s + 1)) and a bias.
   The functions that it does not need are added as stubs by tests/plant_emulator/test_fmu.py. */
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>

enum { U, BIAS, Y, INNER, GAIN, LAG, FAIL_AT, FIXED_STEP, DOUBLED, STEPS, COUNT };
enum { OK = 0, ERROR = 3 };

#ifdef FMI3
typedef void (*Logger)(void *, int, const char *, const char *);
#define SAY(m, text) (m)->log(NULL, ERROR, "error", text)
#else
typedef void (*Logger)(void *, const char *, int, const char *, const char *, ...);
#define SAY(m, text) (m)->log(NULL, "lags", ERROR, "error", "%s", text)
#endif

typedef struct { double v[COUNT], time; Logger log; } Model;

static Model *make(Logger log) {
    Model *m = calloc(1, sizeof *m);
    m->log = log, m->v[GAIN] = 1, m->v[LAG] = 1, m->v[FAIL_AT] = 1e9;
    return m;
}

static int step(Model *m, double now, double dt) {
    double *v = m->v;
    if (now >= v[FAIL_AT]) return SAY(m, "the boiler has burst"), ERROR;
    if (fabs(now - m->time) > 1e-9) return SAY(m, "the time has jumped"), ERROR;
    if (v[FIXED_STEP] && dt != v[FIXED_STEP]) return SAY(m, "not my step"), ERROR;
    for (int i = 0; i < 200; i++) {
        v[Y] += (v[INNER] - v[Y]) / 2 * dt / 200;
        v[INNER] += (v[GAIN] * (1 + v[DOUBLED]) * v[U] + v[BIAS] - v[INNER]) / v[LAG] * dt / 200;
    }
    m->time += dt, v[STEPS]++;
    return OK;
}

#define ACCESS(get, set, type) \
    int get(Model *m, unsigned *r, size_t n, type *x) { while (n--) x[n] = m->v[r[n]]; return OK; } \
    int set(Model *m, unsigned *r, size_t n, type *x) { while (n--) m->v[r[n]] = x[n]; return OK; }

#ifdef FMI3
void *fmi3InstantiateCoSimulation(char *name, char *token, char *resources, bool visible,
        bool logging, bool events, bool early, void *needed, size_t count, void *own, Logger log) {
    return make(log);
}
void fmi3FreeInstance(Model *m) { free(m); }
int fmi3DoStep(Model *m, double now, double dt) { return step(m, now, dt); }
ACCESS(fmi3GetFloat64, fmi3SetFloat64, double)
ACCESS(fmi3GetInt32, fmi3SetInt32, int)
ACCESS(fmi3GetBoolean, fmi3SetBoolean, bool)
#else
void *fmi2Instantiate(char *name, int kind, char *guid, char *resources, Logger *callbacks) {
    return make(callbacks[0]);
}
void fmi2FreeInstance(Model *m) { free(m); }
int fmi2DoStep(Model *m, double now, double dt) { return step(m, now, dt); }
ACCESS(fmi2GetReal, fmi2SetReal, double)
ACCESS(fmi2GetInteger, fmi2SetInteger, int)
ACCESS(fmi2GetBoolean, fmi2SetBoolean, int)
#endif
