// A sketch that knows nothing of softloop: it prints a reading, and takes "U128" for a duty.
int duty = 0;

void setup() {
  Serial.begin(9600);
  Serial.println("Heater lab, version 2");
  pinMode(9, OUTPUT);
}

void loop() {
  if (Serial.available() && Serial.read() == 'U') {
    duty = Serial.parseInt();
    analogWrite(9, duty);
  }
  static unsigned long printed = 0;
  if (millis() - printed >= 100) {
    printed = millis();
    Serial.print("T:");
    Serial.print(analogRead(A0) * 100.0 / 1023);
    Serial.print(",U:");
    Serial.println(duty);
  }
}
