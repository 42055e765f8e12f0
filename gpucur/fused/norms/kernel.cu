// Sums of squares along `length` entries, `along` apart, split among `parts` threads. The output is
// [b, vector, part] if along is 1, else [b, part, vector], so that neighbours read neighbours.
extern "C" __global__ void norms(
    T* out, I count, const T* X, I vectors, I length, I parts, I item, I apart, I along)
{
    THREAD(count);
    const I within = t % (vectors * parts);
    const I vector = along == 1 ? within / parts : within % vectors;
    const I part = along == 1 ? within % parts : within / vectors;
    const T* x = X + t / (vectors * parts) * item + vector * apart;
    T sum = 0;
    for (I k = part; k < length; k += parts) sum += x[k * along] * x[k * along];
    out[t] = sum;
}
