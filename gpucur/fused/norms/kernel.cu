// Sums of squares along `length` entries, `along` apart, split among `parts` threads. The output is
// [b, vector, part] if along is 1, else [b, part, vector], so that neighbours read neighbours.
template <class Sum> __device__ inline void add_squares(
    Sum* out, I count, const T* X, I vectors, I length, I parts, I item, I apart, I along)
{
    THREAD(count);
    const I within = t % (vectors * parts);
    const I vector = along == 1 ? within / parts : within % vectors;
    const I part = along == 1 ? within % parts : within / vectors;
    const T* x = X + t / (vectors * parts) * item + vector * apart;
    Sum sum = 0;
    for (I k = part; k < length; k += parts) sum += (Sum)x[k * along] * x[k * along];
    out[t] = sum;
}

extern "C" __global__ void norms(
    T* out, I count, const T* X, I vectors, I length, I parts, I item, I apart, I along)
{
    add_squares(out, count, X, vectors, length, parts, item, apart, along);
}

extern "C" __global__ void wide_norms(
    double* out, I count, const T* X, I vectors, I length, I parts, I item, I apart, I along)
{
    add_squares(out, count, X, vectors, length, parts, item, apart, along);
}
