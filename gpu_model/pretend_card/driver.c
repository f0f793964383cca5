// Just enough of libcuda for Triton's real launcher. A launch only keeps what it was given, for launches.py to check.
#include <stdint.h>
#include <string.h>

enum { SUCCESS, INVALID_VALUE };
enum { MOST_THREADS = 1024, MOST_ARGUMENTS = 128 };
// The numbers of CUDA's attributes.
enum { MAX_THREADS_PER_BLOCK = 0 };
enum { WARP_SIZE = 10, MULTIPROCESSORS = 16, SHARED_BYTES_PER_MULTIPROCESSOR = 81, SHARED_BYTES_PER_BLOCK = 97 };

typedef struct { unsigned x, y, z; } Size;
// The start of CUDA's CUlaunchConfig.
typedef struct { Size grid, block; unsigned shared_bytes; } Launch;

struct {
    unsigned programs, threads, shared_bytes;
    unsigned char arguments[8 * MOST_ARGUMENTS];
} received;

static int argument_count;
static unsigned char argument_bytes[MOST_ARGUMENTS];

// A real driver reads the arguments' sizes from the compiled kernel.
void expect_arguments(int count, const unsigned char *sizes) {
    argument_count = count;
    memcpy(argument_bytes, sizes, count);
}

int cuLaunchKernelEx(const Launch *launch, void *function, void **arguments, void **extra) {
    unsigned char *next = received.arguments;
    for (int index = 0; index < argument_count; index++) {
        memcpy(next, arguments[index], argument_bytes[index]);
        next += argument_bytes[index];
    }
    received.programs = launch->grid.x;
    received.threads = launch->block.x;
    received.shared_bytes = launch->shared_bytes;
    return launch->grid.x > INT32_MAX || launch->block.x > MOST_THREADS ? INVALID_VALUE : SUCCESS;
}

int cuDeviceGetAttribute(int *value, int attribute, int device) {
    switch (attribute) {
        case WARP_SIZE: *value = 32; break;
        case MULTIPROCESSORS: *value = 132; break;
        case SHARED_BYTES_PER_MULTIPROCESSOR: *value = 228 * 1024; break;
        case SHARED_BYTES_PER_BLOCK: *value = 227 * 1024; break;
        default: *value = 65536;  // Right for the registers of a block, and harmless for the clock rates.
    }
    return SUCCESS;
}

int cuFuncGetAttribute(int *value, int attribute, void *function) {
    *value = attribute == MAX_THREADS_PER_BLOCK ? MOST_THREADS : 0;
    return SUCCESS;
}

int cuPointerGetAttribute(uint64_t *address, int attribute, uint64_t pointer) { *address = pointer; return SUCCESS; }
int cuDeviceGet(int *device, int index) { *device = index; return SUCCESS; }
int cuGetErrorString(int error, const char **text) { *text = "refused by the pretend card"; return SUCCESS; }

// Triton only tests these handles for being null.
#define GIVES_A_HANDLE(name) int name(void **handle) { *handle = &received; return SUCCESS; }
GIVES_A_HANDLE(cuCtxGetCurrent)
GIVES_A_HANDLE(cuModuleLoadData)
GIVES_A_HANDLE(cuModuleGetFunction)

#define DOES_NOTHING(name) int name(void) { return SUCCESS; }
DOES_NOTHING(cuCtxGetDevice)
DOES_NOTHING(cuCtxGetLimit)
DOES_NOTHING(cuCtxSetCurrent)
DOES_NOTHING(cuCtxSetLimit)
DOES_NOTHING(cuDevicePrimaryCtxRetain)
DOES_NOTHING(cuDriverGetVersion)
DOES_NOTHING(cuFuncSetAttribute)
DOES_NOTHING(cuFuncSetCacheConfig)
DOES_NOTHING(cuModuleUnload)
