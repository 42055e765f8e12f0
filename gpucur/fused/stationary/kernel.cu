// Compiled for one formula: PROFILE is its body, and POWER that of the differences. FEATURES is at
// least d, but in `stationary` it is the length of a piece of the features.
__device__ inline T profile(T v0, T v1) { PROFILE }
__device__ inline T slope(T v0, T v1) { SLOPE }
__device__ inline T shape_slope(T v0, T v1) { SHAPE_SLOPE }

// The items' weights lie `apart`, and one item's lie `along`. The items' shapes lie a `step` apart.
#define POINTS const T* X, const T* Y, const T* weights, const T* shapes, I m, I n, I d, \
    I apart, I along, I step

__device__ inline T add_term(T sum, T difference)
{
    return POWER == 1 ? sum + fabs(difference) : sum + difference * difference;
}

// The team copies some features of `count` points to shared memory, and pads them with zeros.
__device__ inline void load_tile(T* tile, int size, const T* points, I count, I d, I feature)
{
    #pragma unroll 1
    for (int k = threadIdx.x; k < size * FEATURES; k += THREADS) {
        const I j = k / FEATURES, f = feature + k % FEATURES;
        tile[k] = j < count && f < d ? points[j * d + f] : 0;
    }
}

// out[b, i, j] = the kernel between X[b, i] and Y[b, j]. A team has ROWS rows, and a thread one
// column of them, so each point is read once for a tile.
#define ROWS 32
extern "C" __global__ void stationary(T* out, POINTS)
{
    __shared__ T xs[ROWS * FEATURES];
    const I across = (n + THREADS - 1) / THREADS, down = (m + ROWS - 1) / ROWS;
    const I b = blockIdx.x / across / down, first = blockIdx.x / across % down * ROWS;
    const I j = blockIdx.x % across * THREADS + threadIdx.x;
    T sums[ROWS] = {};
    for (I feature = 0; feature < d; feature += FEATURES) {
        __syncthreads();
        load_tile(xs, ROWS, X + (b * m + first) * d, m - first, d, feature);
        __syncthreads();
        #pragma unroll 1
        for (int f = 0; f < FEATURES; ++f) {
            if (j >= n || feature + f >= d) break;
            const T y = Y[(b * n + j) * d + feature + f];
            const T weight = weights[b * apart + (feature + f) * along];
            #pragma unroll
            for (int i = 0; i < ROWS; ++i)
                sums[i] = add_term(sums[i], (xs[i * FEATURES + f] - y) * weight);
        }
    }
    const T shape = shapes[b * step];
    #pragma unroll
    for (int i = 0; i < ROWS; ++i)
        if (j < n && first + i < m) out[(b * m + first + i) * n + j] = profile(-sums[i], shape);
}

// out[b, part, v, i] = that part of the sum over j of kernel(X[b, i], Y[b, j]) * rows[b, v, j], for
// up to VECTORS vectors. A thread keeps its point in registers, and Y passes through shared memory.
// Each tile is added up on its own, which keeps the digits. `out` starts as zeros.
#define TILE (FEATURES > 32 ? 64 : 96)
extern "C" __global__ void __launch_bounds__(THREADS, TEAMS) product(
    T* out, POINTS, const T* rows, I vectors, I parts)
{
    __shared__ T ys[TILE * FEATURES];
    __shared__ T vs[TILE * VECTORS];
    const I down = (m + THREADS - 1) / THREADS;
    const I b = blockIdx.x / down / parts, part = blockIdx.x / down % parts;
    const I i = blockIdx.x % down * THREADS + threadIdx.x, start = part * n / parts;
    const int length = (part + 1) * n / parts - start;
    T x[FEATURES], w[FEATURES];
    #pragma unroll
    for (int f = 0; f < FEATURES; ++f) {
        x[f] = i < m && f < d ? X[(b * m + i) * d + f] : 0;
        w[f] = f < d ? weights[b * apart + f * along] : 0;
    }
    const T shape = shapes[b * step];
    Y += (b * n + start) * d, rows += b * vectors * n + start;
    out += (b * parts + part) * vectors * m + i;
    for (int first = 0; first < length; first += TILE) {
        const int count = length - first < TILE ? length - first : TILE;
        __syncthreads();
        load_tile(ys, TILE, Y + first * d, count, d, 0);
        #pragma unroll 1
        for (int k = threadIdx.x; k < TILE * VECTORS; k += THREADS) {
            const int j = k % TILE, v = k / TILE;
            vs[j * VECTORS + v] = j < count && v < vectors ? rows[v * n + first + j] : 0;
        }
        __syncthreads();
        T sums[VECTORS] = {};
        #pragma unroll 1
        for (int j = 0; j < count; ++j) {
            T sum = 0;
            #pragma unroll
            for (int f = 0; f < FEATURES; ++f)
                sum = add_term(sum, (x[f] - ys[j * FEATURES + f]) * w[f]);
            const T entry = profile(-sum, shape);
            #pragma unroll
            for (int v = 0; v < VECTORS; ++v) sums[v] += entry * vs[j * VECTORS + v];
        }
        #pragma unroll
        for (int v = 0; v < VECTORS; ++v) if (i < m && v < vectors) out[v * m] += sums[v];
    }
}

// out[b, part] = that part of the slopes of sum(G * kernel), from differences. They are those in the
// logarithm of a factor in front, in the shape, and in the logarithms of all weights and of each.
extern "C" __global__ void slopes(T* out, POINTS, const T* G, I parts)
{
    const I b = blockIdx.x / parts, part = blockIdx.x % parts;
    X += b * m * d, Y += b * n * d, G += b * m * n, weights += b * apart;
    const T shape = shapes[b * step];
    T sums[FEATURES + 3] = {};
    #pragma unroll 1
    for (I pair = part * THREADS + threadIdx.x; pair < m * n; pair += parts * THREADS) {
        const T *x = X + pair / n * d, *y = Y + pair % n * d, g = G[pair];
        T total = 0;
        #pragma unroll 1
        for (int f = 0; f < d; ++f) total = add_term(total, (x[f] - y[f]) * weights[f * along]);
        const T factor = POWER * g * slope(-total, shape);
        sums[0] += g * profile(-total, shape), sums[1] += g * shape_slope(-total, shape);
        if (factor == 0) continue;
        sums[2] += factor * total;
        #pragma unroll
        for (int f = 0; f < FEATURES; ++f)
            if (f < d) sums[3 + f] += factor * add_term(0, (x[f] - y[f]) * weights[f * along]);
    }
    #pragma unroll
    for (int k = 0; k < FEATURES + 3; ++k) {
        if (k >= d + 3) break;
        const T sum = sum_of_team(sums[k]);
        if (!threadIdx.x) out[blockIdx.x * (d + 3) + k] = sum;
    }
}
