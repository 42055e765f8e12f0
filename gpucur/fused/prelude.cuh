// What every kernel's source begins with, after the number type T and the team size THREADS.
typedef long long I;
#define THREAD(count) const I t = (I)blockIdx.x * blockDim.x + threadIdx.x; if (t >= (count)) return
#define EACH(j, count) for (I j = threadIdx.x; j < (count); j += THREADS)
#define LOWEST log((T)0)

__device__ inline T sum_of_team(T value)
{
    __shared__ T sums[THREADS];
    __syncthreads();
    sums[threadIdx.x] = value;
    for (int half = THREADS / 2; half; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) sums[threadIdx.x] += sums[threadIdx.x + half];
    }
    __syncthreads();
    return sums[0];
}

// The place of the team's highest score, the first among equals. A thread with none passes -1.
__device__ inline I best_of_team(T score, I place)
{
    __shared__ T scores[THREADS];
    __shared__ I places[THREADS];
    const int own = threadIdx.x;
    __syncthreads();
    scores[own] = score;
    places[own] = place;
    for (int half = THREADS / 2; half; half /= 2) {
        __syncthreads();
        const int other = own + half;
        if (own < half && places[other] >= 0 && (places[own] < 0 || scores[other] > scores[own]
                || (scores[other] == scores[own] && places[other] < places[own]))) {
            scores[own] = scores[other];
            places[own] = places[other];
        }
    }
    __syncthreads();
    return places[0];
}
