// Needs libc, libm, libstdc++, libgcc_s, libgomp and libatomic when it runs.

#include <atomic>
#include <cmath>
#include <iostream>
#include <omp.h>
#include <stdexcept>

// Too wide for the processor's own atomic instructions.
struct Tally {
    long sum, count;
};

int main(int arguments, char **) {
    std::atomic<Tally> tally{{0, 0}};
    std::atomic<int> threads{0};
#pragma omp parallel
    {
        threads++;
#pragma omp for
        for (long n = 1; n <= 1000; n++) {
            Tally seen = tally;
            while (!tally.compare_exchange_weak(seen, {seen.sum + n, seen.count + 1})) {
            }
        }
    }
    std::cout << threads << " threads, sum " << tally.load().sum << ", count "
              << tally.load().count << ", e " << std::exp(arguments) << ", ";
    try {
        throw std::runtime_error("caught");
    } catch (const std::exception &error) {
        std::cout << error.what() << std::endl;
    }
}
