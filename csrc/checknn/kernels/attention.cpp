#include "checknn/kernels/attention.h"

#include <ATen/Dispatch.h>
#include <ATen/OpMathType.h>

#include <numbers>
#include <numeric>

#include "checknn/kernels/functions.h"
#include "checknn/kernels/lanes.h"
#include "checknn/kernels/precision.h"
#include "checknn/kernels/vectorised.h"

namespace checknn::detail {
namespace {

// Scores are summed for this many queries and two vectors of keys: twelve of AVX2's registers.
constexpr int64_t kQueriesInRegisters = 6;
constexpr int64_t kKeysAtOnce = 32;
// Fewer queries than this do not repay transposing the keys.
constexpr int64_t kQueriesAtOnce = 2 * kQueriesInRegisters;
// Thresholds, in roundoffs. ATen's exponential is allowed 20, and a score errs by a few of its
// operands' norms. Both that and a 16-bit rounding lie six standard deviations out.
constexpr double kPerWeight = 48;
constexpr double kPerScore = 4;
constexpr double kPerNarrowRounding = 2.5;
// Beyond this, a score has too few bits left for its weight to be judged.
constexpr double kMostWeightError = 0.01;

template <class Stored>
const Stored* row_of(const at::Tensor& tensor, int64_t batch, int64_t head, int64_t position) {
  const auto strides = tensor.strides();
  return static_cast<const Stored*>(tensor.const_data_ptr()) + batch * strides[0] +
         head * strides[1] + position * strides[2];
}

template <class Stored>
Lines lines_of(const at::Tensor& tensor, int64_t batch, int64_t head, int64_t first,
               int64_t count) {
  return {row_of<Stored>(tensor, batch, head, first),
          tensor.scalar_type(),
          count,
          tensor.sizes()[3],
          tensor.strides()[2],
          1};
}

// A chirp: each feature counts alike, and no smooth or periodic error cancels.
template <class T>
std::vector<T> chirp(int64_t features) {
  std::vector<T> rows(2 * features);
  for (int64_t d = 0; d < features; ++d) {
    const double angle = std::numbers::pi * std::numbers::phi * static_cast<double>(d * (d + 1));
    rows[d] = static_cast<T>(std::cos(angle));
    rows[features + d] = static_cast<T>(std::sin(angle));
  }
  return rows;
}

// Two parities of each line, and then its squared norm.
template <class T>
void take_parities(const Lines& lines, const std::vector<T>& code, std::vector<double>& sums) {
  sums.assign(3 * lines.count, 0.0);
  simd().project(lines, {code.data(), 2, lines.length},
                 {sums.data(), lines.count, sums.data() + 2 * lines.count});
}

// Like `vectorised`, for a loop that takes the size of a vector as a constant.
template <class Loop>
void with_vector_bytes(const Loop& loop) {
#ifdef __x86_64__
  if (vector_bytes() == 64) {
    return with_avx512([&] { loop(std::integral_constant<int, 64>()); });
  }
  if (vector_bytes() == 32) {
    return with_avx2([&] { loop(std::integral_constant<int, 32>()); });
  }
#endif
  loop(std::integral_constant<int, 16>());
}

// The products of kQueriesAtOnce queries with `count` keys, which `panels` holds transposed, by
// kKeysAtOnce at a time.
template <int kBytes, class T>
void multiply_panels(const T* queries, const T* panels, int64_t features, int64_t count,
                     T* scores) {
  using Vector [[gnu::vector_size(kBytes), gnu::aligned(sizeof(T)), gnu::may_alias]] = T;
  constexpr int64_t kLanes = kBytes / sizeof(T);
  for (int64_t j = 0; j < count; j += 2 * kLanes) {
    const T* keys = panels + (j - j % kKeysAtOnce) * features + j % kKeysAtOnce;
    for (int64_t first = 0; first < kQueriesAtOnce; first += kQueriesInRegisters) {
      Vector sums[kQueriesInRegisters][2] = {};
      for (int64_t d = 0; d < features; ++d) {
        const auto* pair = reinterpret_cast<const Vector*>(keys + d * kKeysAtOnce);
#pragma GCC unroll 6
        for (int64_t m = 0; m < kQueriesInRegisters; ++m) {
          sums[m][0] += queries[(first + m) * features + d] * pair[0];
          sums[m][1] += queries[(first + m) * features + d] * pair[1];
        }
      }
#pragma GCC unroll 6
      for (int64_t m = 0; m < kQueriesInRegisters; ++m) {
        auto* pair = reinterpret_cast<Vector*>(scores + (first + m) * count + j);
        pair[0] = sums[m][0];
        pair[1] = sums[m][1];
      }
    }
  }
}

template <class T>
struct Weighted {
  T total = 0;
  T first = 0;  // The two parities.
  T second = 0;
  T norms = 0;
  T squares = 0;
};

template <class T>
Weighted<T> weigh(const T* scores, const T* mask, const T* parities, int64_t keys, int64_t count,
                  T scale, T shift) {
  return vectorised([=] {
    Lanes<T> total{};
    Lanes<T> first{};
    Lanes<T> second{};
    Lanes<T> norms{};
    Lanes<T> squares{};
    by_lanes(count, [&](int64_t j, int64_t lane) {
      const T weight = exponential((scores[j] * scale + mask[j]) - shift);
      const T norm = weight * parities[2 * keys + j];
      total[lane] += weight;
      first[lane] += weight * parities[j];
      second[lane] += weight * parities[keys + j];
      norms[lane] += norm;
      squares[lane] += norm * norm;
    });
    return Weighted<T>{fold(total), fold(first), fold(second), fold(norms), fold(squares)};
  });
}

// One head of keys and values, and the queries that attend to it.
template <class Stored>
class Head {
  using T = at::opmath_type<Stored>;

 public:
  Head(const Attended& attended, const std::vector<T>& code, int64_t batch, int64_t head)
      : all_(attended),
        code_(code),
        batch_(batch),
        keys_(attended.key.size(2)),
        features_(attended.key.size(3)),
        key_lines_(lines_of<Stored>(attended.key, batch, head, 0, keys_)),
        mask_(keys_, 0) {
    take_parities(lines_of<Stored>(attended.value, batch, head, 0, keys_), code, sums_);
    parities_.assign(sums_.begin(), sums_.end());
    std::transform(&sums_[2 * keys_], &sums_[2 * keys_] + keys_, &parities_[2 * keys_],
                   [](double squares) { return std::sqrt(squares); });
    take_parities(key_lines_, code, sums_);
    longest_keys_.resize(keys_);
    std::inclusive_scan(&sums_[2 * keys_], &sums_[2 * keys_] + keys_, longest_keys_.begin(),
                        [](double a, double b) { return std::max(a, b); });
    if (attended.query.size(2) >= kQueriesAtOnce) {
      panels_.resize(divide_up(keys_, kKeysAtOnce) * kKeysAtOnce * features_);
      for (int64_t j = 0; j < keys_; ++j) {
        const Stored* key = row_of<Stored>(attended.key, batch, head, j);
        T* column = &panels_[(j - j % kKeysAtOnce) * features_ + j % kKeysAtOnce];
        for (int64_t d = 0; d < features_; ++d) {
          column[d * kKeysAtOnce] = key[d];
        }
      }
    }
  }

  void screen(const at::Tensor& output, const at::Tensor& log_sums, int64_t head, int64_t first,
              int64_t count, Screening& screening) {
    const int64_t stride = score(head, first, count);
    take_parities(lines_of<Stored>(all_.query, batch_, head, first, count), code_, query_sums_);
    take_parities(lines_of<Stored>(output, batch_, head, first, count), code_, sums_);

    const double fine = precision_of(c10::CppTypeToScalarType<T>()).roundoff;
    const Precision stored = precision_of(output.scalar_type());
    const double narrow = sizeof(Stored) == 2 ? kPerNarrowRounding * stored.roundoff : 0;
    for (int64_t m = 0; m < count; ++m) {
      const int64_t seen = all_.is_causal ? std::min(keys_, first + m + 1) : keys_;
      read_mask(head, first + m, seen);
      const T shift = *row_of<T>(log_sums, batch_, head, first + m);
      const auto weighted = weigh(&scores_[m * stride], mask_.data(), parities_.data(), keys_, seen,
                                  static_cast<T>(all_.scale), shift);
      const double lengths = std::sqrt(query_sums_[2 * count + m] * longest_keys_[seen - 1]);
      const double weight_error =
          fine * (kPerWeight + std::sqrt(seen) +
                  kPerScore * (std::abs(all_.scale) * lengths + std::abs(shift)));
      const double found_norm = std::sqrt(sums_[2 * count + m]);
      const bool attends = std::any_of(mask_.begin(), mask_.begin() + seen,
                                       [](T added) { return added != -INFINITY; });
      if (!(weight_error < kMostWeightError) || !std::isfinite(weighted.norms + weighted.squares)) {
        ++screening.unchecked;
        continue;
      }
      const double syndrome =
          std::sqrt(square(sums_[m] * weighted.total - weighted.first) +
                    square(sums_[count + m] * weighted.total - weighted.second));
      const double threshold = weight_error * weighted.norms +
                               narrow * (found_norm + std::sqrt(weighted.squares)) +
                               stored.tiny * static_cast<double>(features_);
      const bool is_sound =
          attends ? syndrome <= threshold && std::abs(weighted.total - 1) <= weight_error + narrow
                  : found_norm == 0 && shift == 0;
      if (!is_sound) {
        screening.note(syndrome, threshold);
        screening.suspects.push_back((batch_ * output.size(1) + head) * output.size(2) + first + m);
      }
    }
  }

 private:
  // Fills scores_ for these queries, and gives the distance between its rows.
  int64_t score(int64_t head, int64_t first, int64_t count) {
    queries_.resize(kQueriesAtOnce * features_);
    for (int64_t m = 0; m < count; ++m) {
      std::copy_n(row_of<Stored>(all_.query, batch_, head, first + m), features_,
                  &queries_[m * features_]);
    }
    if (panels_.empty()) {
      sums_.assign((count + 1) * keys_, 0.0);
      simd().project(key_lines_, {queries_.data(), count, features_},
                     {sums_.data(), keys_, &sums_[count * keys_]});
      scores_.assign(sums_.begin(), sums_.end());
      return keys_;
    }
    const int64_t seen = all_.is_causal ? std::min(keys_, first + count) : keys_;
    const int64_t stride = divide_up(seen, kKeysAtOnce) * kKeysAtOnce;
    scores_.resize(std::max<size_t>(scores_.size(), kQueriesAtOnce * stride));
    with_vector_bytes([&](auto bytes) {
      multiply_panels<bytes>(queries_.data(), panels_.data(), features_, stride, scores_.data());
    });
    return stride;
  }

  void read_mask(int64_t head, int64_t query, int64_t count) {
    const auto read = [&]<class Masked>(const Masked* row) {
      const int64_t step = all_.mask.strides()[3];
      if (step == 1) {
        vectorised([&] { std::copy_n(row, count, mask_.data()); });
      }
      for (int64_t j = 0; j < count && step != 1; ++j) {
        mask_[j] = row[j * step];
      }
    };
    if (all_.mask.defined() && all_.mask.scalar_type() == at::kFloat) {
      read(row_of<float>(all_.mask, batch_, head, query));
    } else if (all_.mask.defined()) {
      read(row_of<Stored>(all_.mask, batch_, head, query));
    }
  }

  const Attended& all_;
  const std::vector<T>& code_;
  int64_t batch_;
  int64_t keys_;
  int64_t features_;
  Lines key_lines_;
  std::vector<T> mask_;
  std::vector<T> panels_;
  std::vector<double> longest_keys_;  // The largest squared norm up to each.
  std::vector<T> parities_;           // Of the values, and then their norms.
  std::vector<T> queries_;
  std::vector<T> scores_;
  std::vector<double> query_sums_;
  std::vector<double> sums_;
};

// For each feature, the difference between the sides of an identity, and its terms' squares.
struct Balance {
  std::vector<double> difference;
  std::vector<double> squares;

  explicit Balance(int64_t features) : difference(features), squares(features) {}

  // Each term errs by a few roundings of itself, and of `spread` times `carrier`.
  template <class Term, class Stored>
  void add(const Term& term, const Stored* carrier, double spread) {
    vectorised([&, sums = difference.data(), sizes = squares.data(), count = difference.size()] {
      for (size_t d = 0; d < count; ++d) {
        const double value = term(d);
        sums[d] += value;
        sizes[d] +=
            square(value) + square(spread * static_cast<at::opmath_type<Stored>>(carrier[d]));
      }
    });
  }
};

template <class Stored>
void screen_head_gradients(const Attended& all, const AttentionGradients& given, int64_t item,
                           Screening& screening) {
  using T = at::opmath_type<Stored>;
  const int64_t features = all.key.size(3);
  const int64_t batch = item / all.key.size(1);
  const int64_t key_head = item % all.key.size(1);
  const auto dot = [&](const Stored* a, const Stored* b) {
    return vectorised([=] {
      Lanes<T> total{};
      by_lanes(features, [&](int64_t d, int64_t lane) { total[lane] += T(a[d]) * T(b[d]); });
      return double{fold(total)};
    });
  };
  Balance keys(features);
  Balance values(features);
  Balance scores(features);
  Balance outputs(features);
  double longest_key = 0;
  double key_squares = 0;
  double value_squares = 0;
  for (int64_t j = 0; j < all.key.size(2); ++j) {
    const auto row = [&](const at::Tensor& tensor) {
      return row_of<Stored>(tensor, batch, key_head, j);
    };
    const Stored* k = row(all.key);
    const Stored* v = row(all.value);
    const Stored* dk = row(given.of_key);
    const Stored* dv = row(given.of_value);
    keys.add([=](size_t d) { return T(dk[d]); }, k, 0);
    values.add([=](size_t d) { return T(dv[d]); }, k, 0);
    scores.add([=](size_t d) { return T(k[d]) * T(dk[d]); }, k, 0);
    outputs.add([=](size_t d) { return T(v[d]) * T(dv[d]); }, k, 0);
    longest_key = std::max(longest_key, dot(k, k));
    key_squares += dot(k, k);
    value_squares += dot(v, v);
  }
  const auto cells = static_cast<double>(all.key.size(2) * features);
  double largest_score = 0;
  for (int64_t head = key_head * all.sharing(); head < (key_head + 1) * all.sharing(); ++head) {
    for (int64_t i = 0; i < all.query.size(2); ++i) {
      const auto row = [&](const at::Tensor& tensor) {
        return row_of<Stored>(tensor, batch, head, i);
      };
      const Stored* q = row(all.query);
      const Stored* o = row(given.output);
      const Stored* dq = row(given.of_query);
      const Stored* grad = row(given.of_output);
      const double shift = *row_of<T>(given.log_sums, batch, head, i);
      const double output_squares = dot(o, o);
      const T attends = shift != 0 || output_squares != 0 ? 1 : 0;
      // A row of the scores' gradient sums to zero, but for roundings of dO·O.
      const double leak =
          all.scale * std::sqrt(dot(grad, grad) * output_squares / static_cast<double>(features) +
                                square(dot(grad, o)));
      keys.add([](size_t) { return T{0}; }, q, leak);
      values.add([=](size_t d) { return -attends * T(grad[d]); }, q, 0);
      scores.add([=](size_t d) { return -T(q[d]) * T(dq[d]); }, q,
                 leak * std::sqrt(key_squares / cells));
      outputs.add([=](size_t d) { return -T(o[d]) * T(grad[d]); }, grad,
                  std::sqrt(value_squares / cells));
      largest_score =
          std::max(largest_score,
                   std::abs(all.scale) * std::sqrt(dot(q, q) * longest_key) + std::abs(shift));
    }
  }

  const Precision stored = precision_of(all.key.scalar_type());
  const double weight_error = precision_of(c10::CppTypeToScalarType<T>()).roundoff *
                              (kPerWeight + kPerScore * largest_score);
  if (!(weight_error < kMostWeightError) ||
      !std::isfinite(value_squares + std::reduce(keys.squares.begin(), keys.squares.end()))) {
    ++screening.unchecked;
    return;
  }
  // In 16 bits the gradients are rounded again for each block of at least 32 queries.
  const double blocks = static_cast<double>(all.sharing() * divide_up(all.query.size(2), 32));
  const double per_term =
      weight_error +
      (sizeof(Stored) == 2 ? kPerNarrowRounding * stored.roundoff * std::sqrt(2 + blocks / 4) : 0);
  bool is_sound = true;
  for (const Balance* balance : {&keys, &values, &scores, &outputs}) {
    for (int64_t d = 0; d < features; ++d) {
      const double threshold = per_term * std::sqrt(balance->squares[d]) + stored.tiny * cells;
      if (!(std::abs(balance->difference[d]) <= threshold) || !std::isfinite(threshold)) {
        screening.note(std::abs(balance->difference[d]), threshold);
        is_sound = false;
      }
    }
  }
  if (!is_sound) {
    screening.suspects.push_back(item);
  }
}

}  // namespace

Screening screen_attention(const Attended& attended, const at::Tensor& output,
                           const at::Tensor& log_sums) {
  const int64_t heads = attended.key.size(1);
  const int64_t queries = attended.query.size(2);
  const Tiling tiling{attended.key.size(0) * heads, queries, queries};
  const int64_t grain = tiling.grain(attended.key.size(2) * attended.key.size(3));
  return AT_DISPATCH_FLOATING_TYPES_AND2(
      at::kBFloat16, at::kHalf, output.scalar_type(), "attention", [&] {
        const auto code = chirp<at::opmath_type<scalar_t>>(attended.key.size(3));
        return screen_tiles(tiling, grain, [&](const Tiling::Tile& tile, Screening& screening) {
          Head<scalar_t> shared(attended, code, tile.item / heads, tile.item % heads);
          for (int64_t member = 0; member < attended.sharing(); ++member) {
            for (int64_t first = 0; first < queries; first += kQueriesAtOnce) {
              shared.screen(output, log_sums, tile.item % heads * attended.sharing() + member,
                            first, std::min(kQueriesAtOnce, queries - first), screening);
            }
          }
        });
      });
}

Screening screen_attention_gradients(const Attended& attended,
                                     const AttentionGradients& gradients) {
  const Tiling tiling{attended.key.size(0) * attended.key.size(1), 1, 1};
  const int64_t grain = tiling.grain(attended.key.size(2) * attended.key.size(3));
  return AT_DISPATCH_FLOATING_TYPES_AND2(
      at::kBFloat16, at::kHalf, attended.key.scalar_type(), "attention", [&] {
        return screen_tiles(tiling, grain, [&](const Tiling::Tile& tile, Screening& screening) {
          screen_head_gradients<scalar_t>(attended, gradients, tile.item, screening);
        });
      });
}

}  // namespace checknn::detail
