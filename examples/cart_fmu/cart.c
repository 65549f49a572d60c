/* A cart with drag, as an FMI 2.0 Model Exchange FMU. Its force is the input u plus the disturbance w. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { POSITION, SPEED, POSITION_RATE, SPEED_RATE, U, W, N_VARIABLES };
enum { OK = 0, ERROR = 3 };

static void update(double *cart) {
    cart[POSITION_RATE] = cart[SPEED];
    cart[SPEED_RATE] = cart[U] + cart[W] - 0.2 * cart[SPEED] * fabs(cart[SPEED]);
}

const char *fmi2GetTypesPlatform(void) { return "default"; }
const char *fmi2GetVersion(void) { return "2.0"; }
void *fmi2Instantiate() { return calloc(N_VARIABLES, sizeof(double)); }
void fmi2FreeInstance(double *cart) { free(cart); }

int fmi2Reset(double *cart) {
    memset(cart, 0, N_VARIABLES * sizeof(double));
    return OK;
}

int fmi2GetReal(double *cart, const unsigned *references, size_t count, double *values) {
    update(cart);
    for (size_t i = 0; i < count; i++) values[i] = cart[references[i]];
    return OK;
}

int fmi2SetReal(double *cart, const unsigned *references, size_t count, const double *values) {
    for (size_t i = 0; i < count; i++) cart[references[i]] = values[i];
    return OK;
}

int fmi2SetContinuousStates(double *cart, const double *states, size_t count) {
    memcpy(cart + POSITION, states, count * sizeof(double));
    return OK;
}

int fmi2GetContinuousStates(double *cart, double *states, size_t count) {
    memcpy(states, cart + POSITION, count * sizeof(double));
    return OK;
}

int fmi2GetDerivatives(double *cart, double *rates, size_t count) {
    update(cart);
    memcpy(rates, cart + POSITION_RATE, count * sizeof(double));
    return OK;
}

int fmi2GetNominalsOfContinuousStates(double *cart, double *nominals, size_t count) {
    for (size_t i = 0; i < count; i++) nominals[i] = 1;
    return OK;
}

/* The model has no events and does not depend on time, so these have nothing to do. */
int fmi2NewDiscreteStates(double *cart, int *event_flags) {
    memset(event_flags, 0, 5 * sizeof(int));
    return OK;
}

int fmi2CompletedIntegratorStep(double *cart, int is_final, int *enter_event_mode, int *terminate) {
    *enter_event_mode = *terminate = 0;
    return OK;
}

int fmi2SetDebugLogging() { return OK; }
int fmi2SetupExperiment() { return OK; }
int fmi2EnterInitializationMode() { return OK; }
int fmi2ExitInitializationMode() { return OK; }
int fmi2Terminate() { return OK; }
int fmi2EnterEventMode() { return OK; }
int fmi2EnterContinuousTimeMode() { return OK; }
int fmi2SetTime() { return OK; }
int fmi2GetEventIndicators() { return OK; }

/* It has only real variables, and declares none of these capabilities. */
int fmi2GetInteger() { return ERROR; }
int fmi2GetBoolean() { return ERROR; }
int fmi2GetString() { return ERROR; }
int fmi2SetInteger() { return ERROR; }
int fmi2SetBoolean() { return ERROR; }
int fmi2SetString() { return ERROR; }
int fmi2GetFMUstate() { return ERROR; }
int fmi2SetFMUstate() { return ERROR; }
int fmi2FreeFMUstate() { return ERROR; }
int fmi2SerializedFMUstateSize() { return ERROR; }
int fmi2SerializeFMUstate() { return ERROR; }
int fmi2DeSerializeFMUstate() { return ERROR; }
int fmi2GetDirectionalDerivative() { return ERROR; }
