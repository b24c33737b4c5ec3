#pragma once

// Lets the compiler vectorise a plain loop once for each instruction set.

#include <type_traits>

namespace checknn::detail {

// The size of a vector in the kernels that simd() has selected.
int vector_bytes();

// A loop may take the size of a vector, as a constant.
template <int kBytes, class Loop>
auto run_loop(const Loop& loop) {
  if constexpr (std::is_invocable_v<Loop>) {
    return loop();
  } else {
    return loop(std::integral_constant<int, kBytes>());
  }
}

#ifdef __x86_64__
template <class Loop>
[[gnu::target("avx2,fma,f16c"), gnu::flatten]] auto with_avx2(const Loop& loop) {
  return run_loop<32>(loop);
}

template <class Loop>
[[gnu::target("avx2,fma,f16c,avx512f,avx512bw,avx512vl,avx512dq"), gnu::flatten]] auto with_avx512(
    const Loop& loop) {
  return run_loop<64>(loop);
}
#endif

template <class Loop>
[[gnu::flatten]] auto with_any_processor(const Loop& loop) {
  return run_loop<16>(loop);
}

template <class Loop>
auto vectorised(const Loop& loop) {
#ifdef __x86_64__
  if (const int bytes = vector_bytes(); bytes >= 32) {
    return bytes == 64 ? with_avx512(loop) : with_avx2(loop);
  }
#endif
  return with_any_processor(loop);
}

}  // namespace checknn::detail
