#pragma once

// Multiplies lines by a few rows of factors, and sums their squares, in one pass. Every parity in
// the library comes from here.

#include "checknn/kernels/cpu/vector.h"

namespace checknn::detail::CPU_CAPABILITY {
namespace {

// Two lines by five rows, and two sums of squares, fill AVX2's sixteen registers.
constexpr int kMostRows = 5;
// Sums move on to double after this many terms, which bounds their rounding error.
constexpr int64_t kChunk = 512;
constexpr int64_t kTile = 256;
constexpr int64_t kLinesAhead = 16;
// Cache lines that the `across` loop has open at once.
constexpr int64_t kDepth = 16;

template <class Stored>
struct Block {
  const Stored* data;
  const Accumulator<Stored>* factors;
  Lines lines;
  int64_t factor_stride;
  Sums sums;
};

template <int kRows, int kLines, bool kSquares, class Stored>
void along(const Block<Stored>& block, int64_t first_line) {
  using T = Accumulator<Stored>;
  Vec<T> sums[kLines][kRows + 1];
  for (auto& line : sums) {
    for (auto& sum : line) {
      sum = Vec<T>(0);
    }
  }
  const Stored* data = block.data + first_line * block.lines.stride;
  const int64_t next_tile = kLinesAhead * block.lines.stride * static_cast<int64_t>(sizeof(Stored));
  const auto step = [&]([[maybe_unused]] int64_t position,
                        const auto& read) C10_ALWAYS_INLINE_ATTRIBUTE {
    Vec<T> values[kLines];
    for (int m = 0; m < kLines; ++m) {
      values[m] = read(data + m * block.lines.stride);
      if constexpr (kSquares) {
        prefetch(data + m * block.lines.stride + position, next_tile);
        sums[m][kRows] = at::vec::fmadd(values[m], values[m], sums[m][kRows]);
      }
    }
    for (int p = 0; p < kRows; ++p) {
      if constexpr (kLines == 1) {  // With so few lines, it is the factors that we wait for.
        prefetch(block.factors + p * block.factor_stride + position, kChunk * sizeof(T));
      }
      const Vec<T> factor = in_register(read(block.factors + p * block.factor_stride));
      for (int m = 0; m < kLines; ++m) {
        sums[m][p] = at::vec::fmadd(values[m], factor, sums[m][p]);
      }
    }
  };
  for_each_vector<T>(block.lines.length, step);
#pragma GCC unroll 6
  for (int p = 0; p < kRows + (kSquares ? 1 : 0); ++p) {
    double* out =
        (p < kRows ? block.sums.products + p * block.sums.stride : block.sums.squares) + first_line;
    if constexpr (kLines == 2) {
      add_sums_of_lanes(sums[0][p], sums[1][p], out);
    } else {
      *out += sum_of_lanes(sums[0][p]);
    }
  }
}

// The lines are contiguous: a vector holds neighbouring values of one line.
template <int kRows, bool kSquares, class Stored>
void along(const Block<Stored>& block) {
  int64_t line = 0;
  for (; line + 2 <= block.lines.count; line += 2) {
    along<kRows, 2, kSquares>(block, line);
  }
  if (line < block.lines.count) {
    along<kRows, 1, kSquares>(block, line);
  }
}

// Adds `depth` terms to kVectors vectors of `totals`, which start at `first_line`. Summing them
// apart first keeps our rounding error well below that of the product that we check.
template <int kRows, int kVectors, bool kSquares, class Stored, class T, class Read>
C10_ALWAYS_INLINE void across(const Stored* const* values, int64_t depth, const T* factors,
                              int64_t first_line, T (*totals)[kTile], const Read& read) {
  constexpr int kSums = kRows + (kSquares ? 1 : 0);
  constexpr int64_t kWidth = Vec<T>::size();
  Vec<T> sums[kSums][kVectors];
#pragma GCC unroll 6
  for (int p = 0; p < kSums; ++p) {
#pragma GCC unroll 2
    for (int v = 0; v < kVectors; ++v) {
      sums[p][v] = Vec<T>(0);
    }
  }
  for (int64_t k = 0; k < depth; ++k) {
    Vec<T> value[kVectors];
    for (int v = 0; v < kVectors; ++v) {
      value[v] = read(values[k] + first_line + v * kWidth);
    }
    for (int p = 0; p < kSums; ++p) {
      for (int v = 0; v < kVectors; ++v) {
        const Vec<T> factor = p < kRows ? Vec<T>(factors[p * kDepth + k]) : value[v];
        sums[p][v] = at::vec::fmadd(value[v], factor, sums[p][v]);
      }
    }
  }
#pragma GCC unroll 6
  for (int p = 0; p < kSums; ++p) {
#pragma GCC unroll 2
    for (int v = 0; v < kVectors; ++v) {
      T* total = totals[p] + first_line + v * kWidth;
      (Vec<T>::loadu(total) + sums[p][v]).store(total);
    }
  }
}

// The lines are interleaved: a vector holds the same value of neighbouring lines.
template <int kRows, bool kSquares, class Stored>
void across(const Block<Stored>& block) {
  using T = Accumulator<Stored>;
  constexpr int64_t kWidth = Vec<T>::size();
  const Lines& lines = block.lines;
  alignas(64) T totals[kRows + 1][kTile] = {};
  for (int64_t first = 0; first < lines.length; first += kDepth) {
    const int64_t depth = smaller(kDepth, lines.length - first);
    const Stored* values[kDepth];
    T factors[kRows * kDepth];
    for (int64_t k = 0; k < depth; ++k) {
      values[k] =
          block.data + (lines.offsets ? lines.offsets[first + k] : (first + k) * lines.step);
      for (int p = 0; p < kRows; ++p) {
        factors[p * kDepth + k] = block.factors[p * block.factor_stride + first + k];
      }
    }
    const auto whole = [](const Stored* data) { return widen(data); };
    int64_t line = 0;
    for (; line + 2 * kWidth <= lines.count; line += 2 * kWidth) {
      across<kRows, 2, kSquares>(values, depth, factors, line, totals, whole);
    }
    for (; line + kWidth <= lines.count; line += kWidth) {
      across<kRows, 1, kSquares>(values, depth, factors, line, totals, whole);
    }
    if (line < lines.count) {
      across<kRows, 1, kSquares>(values, depth, factors, line, totals, [&](const Stored* data) {
        return widen(data, lines.count - line);
      });
    }
  }
  for (int p = 0; p < kRows + (kSquares ? 1 : 0); ++p) {
    double* sums = p < kRows ? block.sums.products + p * block.sums.stride : block.sums.squares;
    for (int64_t line = 0; line < lines.count; ++line) {
      sums[line] += totals[p][line];
    }
  }
}

template <int kRows, class Stored>
void project_rows(const Block<Stored>& block, int64_t rows, bool squares) {
  if constexpr (kRows > 1) {
    if (rows < kRows) {
      project_rows<kRows - 1>(block, rows, squares);
      return;
    }
  }
  if (block.lines.step == 1 && !block.lines.offsets) {
    squares ? along<kRows, true>(block) : along<kRows, false>(block);
  } else {
    squares ? across<kRows, true>(block) : across<kRows, false>(block);
  }
}

// Squares of floats overflow near 10¹⁹ and vanish near 10⁻²³: sum those lines again in double.
template <class Stored>
void rescue_squares(const Stored* data, const Lines& lines, double* squares) {
  for (int64_t m = 0; m < lines.count; ++m) {
    if (squares[m] > 1e-30 && squares[m] < 1e300) {
      continue;
    }
    const Stored* line = data + m * lines.stride;
    if (squares[m] == 0 && lines.step == 1 && !lines.offsets) {  // Zero rows are common.
      Vec<float> magnitude(0);
      for_each_vector<float>(lines.length, [&](int64_t /*position*/, const auto& read) {
        magnitude = magnitude + read(line).abs();
      });
      if (sum_of_lanes(magnitude) == 0) {
        continue;
      }
    }
    double square = 0;
    for (int64_t k = 0; k < lines.length; ++k) {
      const double value =
          static_cast<float>(line[lines.offsets ? lines.offsets[k] : k * lines.step]);
      square += value * value;
    }
    squares[m] = square;
  }
}

template <class Stored>
void project_as(const Lines& lines, const Factors& factors, const Sums& sums) {
  const auto* data = static_cast<const Stored*>(lines.data);
  for (int64_t line = 0; line < lines.count; line += kTile) {
    for (int64_t first = 0; first < lines.length; first += kChunk) {
      Block<Stored> block{data + line * lines.stride, nullptr, lines, factors.stride, sums};
      block.lines.count = smaller(kTile, lines.count - line);
      block.lines.length = smaller(kChunk, lines.length - first);
      block.sums.squares += line;
      if (lines.offsets) {
        block.lines.offsets += first;
      } else {
        block.data += first * lines.step;
      }
      for (int64_t row = 0; row < factors.rows; row += kMostRows) {
        block.factors =
            static_cast<const Accumulator<Stored>*>(factors.data) + row * factors.stride + first;
        block.sums.products = sums.products + row * sums.stride + line;
        project_rows<kMostRows>(block, factors.rows - row, /*squares=*/row == 0);
      }
    }
  }
  if constexpr (!std::is_same_v<Stored, double>) {
    rescue_squares(data, lines, sums.squares);
  }
}

// Either the step or the stride is one, and the squares start at zero.
void project(const Lines& lines, const Factors& factors, const Sums& sums) {
  with_type(lines.dtype,
            [&]<class Stored>(const Stored*) { project_as<Stored>(lines, factors, sums); });
}

}  // namespace
}  // namespace checknn::detail::CPU_CAPABILITY
