// The CUDA runtime and driver calls that CuPy makes, on the host. Each has the name and the
// arguments of the Cython function that it replaces, with the prefix standin_.
//
// A block's threads are coroutines that take turns, and give way at each barrier.
#undef _FORTIFY_SOURCE  // Its longjmp refuses to change stacks.
#include <Python.h>
#include <dlfcn.h>
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <numeric>
#include <random>
#include <unordered_map>
#include <vector>

struct Index { unsigned x, y, z; };
struct Kernel { void (*run)(void**); long (*bytes)(void**); bool has_barriers, is_ours; };
enum Wait { READY, AT_BLOCK_BARRIER, AT_WARP_BARRIER, DONE };
enum Order { FORWARD, REVERSED, SHUFFLED };

extern "C" {
Index threadIdx, blockIdx, blockDim, gridDim;
// Mirrored by State in runtime.py.
struct {
    long launches, copies, waits, off_stream, stream, order, allocated, capacity, bytes;
} standin_state;
}

namespace {

constexpr int MOST_THREADS = 1024, STACK_BYTES = 1 << 16;
auto& state = standin_state;
thread_local int device = 0;
std::unordered_map<intptr_t, size_t> allocations;

struct Fibre { jmp_buf place; Wait wait; bool started; } fibres[MOST_THREADS];
jmp_buf scheduler;
int running;
const Kernel* kernel;
void** arguments;

void give_way(Wait wait) {
    fibres[running].wait = wait;
    if (!_setjmp(fibres[running].place)) _longjmp(scheduler, 1);
}

void fibre_main() {
    for (;;) {
        kernel->run(arguments);
        give_way(DONE);
    }
}

// ucontext only makes the stack. Its own switch would cost a system call each time.
void resume(int thread) {
    running = thread;
    if (_setjmp(scheduler)) return;
    if (fibres[thread].started) _longjmp(fibres[thread].place, 1);
    fibres[thread].started = true;
    ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_sp = malloc(STACK_BYTES);
    context.uc_stack.ss_size = STACK_BYTES;
    context.uc_link = nullptr;
    makecontext(&context, fibre_main, 0);
    setcontext(&context);
}

void run_block(std::vector<int>& threads) {
    static std::mt19937 random;
    const auto become = [](unsigned t) { threadIdx = {t % blockDim.x, t / blockDim.x, 0}; };
    if (!kernel->has_barriers) {
        for (int t : threads) become(t), kernel->run(arguments);
        return;
    }
    for (int t : threads) fibres[t].wait = READY;
    for (;;) {
        if (kernel->is_ours && state.order == SHUFFLED)
            std::shuffle(threads.begin(), threads.end(), random);
        int waiting[4] = {};
        for (int t : threads) {
            if (fibres[t].wait == READY) become(t), resume(t);
            ++waiting[fibres[t].wait];
        }
        const Wait released = waiting[AT_WARP_BARRIER] ? AT_WARP_BARRIER : AT_BLOCK_BARRIER;
        if (!waiting[released]) return;
        for (int t : threads) if (fibres[t].wait == released) fibres[t].wait = READY;
    }
}

PyObject* queued(long& counter, intptr_t stream) {
    ++counter;
    state.off_stream += stream != state.stream;
    Py_RETURN_NONE;
}

}  // namespace

extern "C" {

void standin_barrier(int of_warp) { give_way(of_warp ? AT_WARP_BARRIER : AT_BLOCK_BARRIER); }

PyObject* standin_launchKernel(intptr_t function, unsigned gx, unsigned gy, unsigned gz,
        unsigned bx, unsigned by, unsigned bz, unsigned, intptr_t stream, intptr_t values) {
    if (!gx || !bx || gx >> 31 || gy > 65535 || gz != 1 || bz != 1 || bx * by > MOST_THREADS)
        return PyErr_Format(PyExc_RuntimeError, "invalid launch: %u blocks of %u", gx, bx);
    kernel = (Kernel*)function, arguments = (void**)values;
    state.bytes += kernel->bytes(arguments);
    gridDim = {gx, gy, 1}, blockDim = {bx, by, 1};
    std::vector<int> threads(bx * by);
    std::iota(threads.begin(), threads.end(), 0);
    if (kernel->is_ours && state.order != FORWARD) std::reverse(threads.begin(), threads.end());
    for (unsigned y = 0; y < gy; ++y)
        for (unsigned x = 0; x < gx; ++x) blockIdx = {x, y, 0}, run_block(threads);
    return queued(state.launches, stream);
}

intptr_t standin_moduleLoadData(PyObject* path) {
    void* library = dlopen(PyBytes_AsString(path), RTLD_NOW);
    if (!library) PyErr_SetString(PyExc_RuntimeError, dlerror());
    return (intptr_t)library;
}

intptr_t standin_moduleGetFunction(intptr_t library, PyObject* name) {
    const std::string symbol = std::string("kernel_") + PyUnicode_AsUTF8(name);
    void* found = dlsym((void*)library, symbol.c_str());
    if (!found) PyErr_SetString(PyExc_RuntimeError, dlerror());
    return (intptr_t)found;
}

intptr_t standin_malloc(size_t bytes) {
    void* memory = aligned_alloc(512, (bytes / 512 + 1) * 512);
    memset(memory, 0xff, bytes);  // NaN, for code that reads what it never wrote.
    state.allocated += allocations[(intptr_t)memory] = bytes;
    return (intptr_t)memory;
}

intptr_t standin_hostAlloc(size_t bytes) { return (intptr_t)malloc(bytes); }

PyObject* standin_free(intptr_t memory) {
    state.allocated -= allocations[memory];
    allocations.erase(memory);
    free((void*)memory);
    Py_RETURN_NONE;
}

PyObject* standin_memcpyAsync(void* to, void* from, size_t bytes, int, intptr_t stream) {
    memmove(to, from, bytes);
    state.bytes += 2 * bytes;
    return queued(state.copies, stream);
}

PyObject* standin_memcpy(void* to, void* from, size_t bytes, int kind) {
    return standin_memcpyAsync(to, from, bytes, kind, 0);
}

PyObject* standin_memcpyPeerAsync(void* to, int, void* from, int, size_t bytes) {
    return standin_memcpyAsync(to, from, bytes, 0, state.stream);
}

PyObject* standin_memsetAsync(void* to, int value, size_t bytes, intptr_t stream) {
    memset(to, value, bytes);
    state.bytes += bytes;
    return queued(state.copies, stream);
}

PyObject* standin_memset(void* to, int value, size_t bytes) {
    return standin_memsetAsync(to, value, bytes, 0);
}

PyObject* standin_wait() { ++state.waits; Py_RETURN_NONE; }
PyObject* standin_nothing() { Py_RETURN_NONE; }
PyObject* standin_eventQuery() { return PyLong_FromLong(0); }
PyObject* standin_getDeviceProperties() { return Py_BuildValue("{si}", "warpSize", 32); }
PyObject* standin_setDevice(int number) { device = number; Py_RETURN_NONE; }
int standin_getDevice() { return device; }
int standin_getDeviceCount() { return 2; }
int standin_version() { return 13000; }
intptr_t standin_zero() { return 0; }
intptr_t standin_handle() { static intptr_t last = 16; return ++last; }

PyObject* standin_memGetInfo() {
    return Py_BuildValue("ll", state.capacity - state.allocated, state.capacity);
}

// An A100's: threads in a block, the warp size, processors, and the compute capability.
int standin_deviceGetAttribute(int attribute) {
    switch (attribute) {
        case 1: return MOST_THREADS;
        case 10: return 32;
        case 16: return 108;
        case 75: return 8;
        default: return 0;
    }
}

}  // extern "C"
