// What CUDA source takes for granted, so that g++ can compile it.
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include <type_traits>
#include <utility>

#define __global__
#define __host__
#define __device__
#define __noinline__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
#define __shared__ static __align__(16)
#define __clz __builtin_clz
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll

struct Index { unsigned x, y, z; };
struct Kernel { void (*run)(void**); long (*bytes)(void**); bool has_barriers, is_ours; };
extern "C" Index threadIdx, blockIdx, blockDim, gridDim;
extern "C" void standin_barrier(int of_warp);
constexpr int warpSize = 32;

inline void __syncthreads() { standin_barrier(0); }
inline void __syncwarp(unsigned = 0) { standin_barrier(1); }

template <class T> T __shfl_sync(unsigned, T own, int lane, int = warpSize) {
    static T offered[1024];
    offered[threadIdx.x] = own;
    __syncwarp();
    const T taken = 0 <= lane && lane < warpSize ? offered[threadIdx.x / 32 * 32 + lane] : own;
    __syncwarp();
    return taken;
}
#define SHUFFLE(name, sign) template <class T> T name(unsigned mask, T own, int by, int = 0) { \
    return __shfl_sync(mask, own, int(threadIdx.x % 32) sign by); }
SHUFFLE(__shfl_up_sync, -) SHUFFLE(__shfl_down_sync, +) SHUFFLE(__shfl_xor_sync, ^)

#define __int_as_float(x) __builtin_bit_cast(float, (int)(x))
#define __float_as_int(x) __builtin_bit_cast(int, (float)(x))
#define __longlong_as_double(x) __builtin_bit_cast(double, (long long)(x))
#define __double_as_longlong(x) __builtin_bit_cast(long long, (double)(x))

// Only one thread runs at a time, so every update is atomic.
#define FOR_NUMBERS(T, smaller, larger) \
    inline T min(T a, T b) { return smaller; } \
    inline T max(T a, T b) { return larger; } \
    inline T atomicExch(T* at, T value) { return std::exchange(*at, value); } \
    inline T atomicAdd(T* at, T value) { return atomicExch(at, *at + value); } \
    inline T atomicCAS(T* at, T old, T value) { return atomicExch(at, *at == old ? value : *at); }
#define FOR_INTEGERS(T) FOR_NUMBERS(T, b < a ? b : a, a < b ? b : a) \
    inline T atomicMin(T* at, T value) { return atomicExch(at, min(*at, value)); } \
    inline T atomicMax(T* at, T value) { return atomicExch(at, max(*at, value)); }
#define FOR_REALS(T) FOR_NUMBERS(T, fmin(a, b), fmax(a, b)) inline T rsqrt(T x) { return 1 / sqrt(x); }
FOR_INTEGERS(int) FOR_INTEGERS(unsigned) FOR_INTEGERS(unsigned long long)
FOR_INTEGERS(long) FOR_INTEGERS(unsigned long)
inline long long min(long long a, long long b) { return b < a ? b : a; }
inline long long max(long long a, long long b) { return a < b ? b : a; }
FOR_REALS(float) FOR_REALS(double)

// A launch passes the address of each argument.
template <class... Types, size_t... places>
void call_with(void (*function)(Types...), void** values, std::index_sequence<places...>) {
    function(*static_cast<Types*>(values[places])...);
}
template <class... Types> void call_with(void (*function)(Types...), void** values) {
    call_with(function, values, std::index_sequence_for<Types...>());
}

#include <cupy/complex.cuh>
#include <cupy/carray.cuh>
#include <cupy/atomics.cuh>
#include <cupy/math_constants.h>

// What a kernel of CuPy's moves: each array once, but no more of it than the launch has entries.
template <class T> long entries_of(const T&) { return 0; }
template <int axes, bool small> long entries_of(const CIndexer<axes, small>& indexer) {
    return indexer.size();
}
template <class T> long bytes_of(const T&, long) { return 0; }
template <class T, int axes, bool contiguous, bool small>
long bytes_of(const CArray<T, axes, contiguous, small>& array, long most) {
    long entries = 1;
    if constexpr (axes > 0)
        for (int i = 0; i < axes; ++i) entries *= array.strides()[i] ? array.shape()[i] : 1;
    return min(entries, most) * sizeof(T);
}
template <class... Types, size_t... places>
long bytes_moved(void (*)(Types...), void** values, std::index_sequence<places...>) {
    long most = 0;
    ((most = max(most, entries_of(*static_cast<Types*>(values[places])))), ...);
    return (0 + ... + bytes_of(*static_cast<Types*>(values[places]), most));
}
template <class... Types> long bytes_moved(void (*function)(Types...), void** values) {
    return bytes_moved(function, values, std::index_sequence_for<Types...>());
}
