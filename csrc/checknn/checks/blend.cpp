#include "checknn/checks/blend.h"

#include <ATen/ATen.h>

#include <set>

namespace checknn::detail {
namespace {

// The error of our own parities, in roundoffs of a block's norm. Where the code's rows oscillate,
// the first lies a dozen standard deviations out for the worst data. Otherwise like errors can
// pile up, so we take the worst case: each lane's chain of additions, on both sides.
constexpr double kParityError = 32;
constexpr double kLongestChains = 2 * 128;

// Roundings that do not follow the code's frequencies stay within this many roundoffs of a norm:
// nine standard deviations.
constexpr double kUnrelatedRoundings = 2.75;
// How far from its squared norm the squared parity of noise strays.
constexpr double kMostInBlock = 12;
constexpr double kMostOnAverage = 3;
constexpr int64_t kFewestRows = 16;

// A located error must leave this many times less unexplained than any other.
constexpr double kDistinct = 4;

template <class Function>
void with_values(const at::Tensor& tensor, const Function& function) {
  with_accumulator(tensor.scalar_type(), [&]<class T>(T) { function(tensor.const_data_ptr<T>()); });
}

struct Fit {
  int64_t column = -1;
  double error = 0;
  double residual = kInfinity;
};

// How well an error in one column explains the syndromes.
Fit fit_column(const std::vector<double>& syndromes, const Code& code, int64_t column) {
  const Taps& taps = code._taps();
  const int64_t first = column / taps.data * taps.parities;
  const int64_t count = (taps.memory + 1) * taps.parities;
  const auto gamma = [&](int64_t p) {
    return p >= first && p < first + count
               ? taps.values[(p - first) * taps.data + column % taps.data]
               : 0;
  };
  double along = 0;
  double norm = 0;
  for (int64_t p = first; p < first + count; ++p) {
    along += syndromes[p] * gamma(p);
    norm += square(gamma(p));
  }
  double residual = 0;
  for (int64_t p = 0; p < std::ssize(syndromes); ++p) {
    residual += square(syndromes[p] - along / norm * gamma(p));
  }
  return {column, along / norm, std::sqrt(residual)};
}

}  // namespace

Matrices as_matrix(const at::Tensor& tensor) {
  return Matrices::rows_of(tensor.dim() > 2 ? tensor.flatten(1) : tensor);
}

Blend::Blend(std::shared_ptr<const Encoding> encoding, std::function<at::Tensor()> values,
             int64_t roundings)
    : terms_{Term{.encoding = std::move(encoding),
                  .values = std::move(values),
                  .roundings = static_cast<double>(roundings)}} {}

Blend operator*(double factor, Blend blend) {
  if (factor == 0) {
    return {};
  }
  for (auto& term : blend.terms_) {
    term.weight *= factor;
    term.size *= std::abs(factor);
    term.peak = std::max(term.peak, term.size);
    term.roundings += std::abs(factor) == 1 ? 0 : 2;  // Of the factor, and of the product.
  }
  return blend;
}

Blend operator+(Blend a, const Blend& b) {
  const bool rounds = !a.terms_.empty() && !b.terms_.empty();
  a.terms_.insert(a.terms_.end(), b.terms_.begin(), b.terms_.end());
  for (auto& term : a.terms_) {
    term.roundings += rounds ? 1 : 0;
  }
  return a;
}

Blend Blend::slack() const {
  Blend result = *this;
  for (auto& term : result.terms_) {
    term.weight = 0;
  }
  return result;
}

Blend Blend::with_floor(double floor) const {
  Blend result = *this;
  result.floor_ = floor;
  return result;
}

Blend::Prediction Blend::predict(const Encoding& shape, c10::ScalarType dtype) const {
  const Code& code = shape.code;
  const int64_t rows = shape.parity.size(2);
  const int64_t blocks = code.data_blocks(shape.columns);
  const Precision stored = precision_of(dtype);
  // Over a block of n values, Σ|x| ≤ √n·‖x‖.
  const auto width = static_cast<double>(std::min(code.data(), shape.columns));
  const double parity_error =
      precision_of(accumulator_of(dtype)).roundoff *
      (code._taps().oscillates ? kParityError
                               : std::min(kLongestChains, 2 * width + 2) * std::sqrt(width));

  Prediction prediction{std::vector<double>(shape.parity.numel()),
                        std::vector<double>(code.parity_blocks(shape.columns) * rows)};
  std::vector<double> errors(blocks * rows, width * floor_);
  std::vector<double> peaks(blocks * rows);
  for (const Term& term : terms_) {
    with_values(term.encoding->parity, [&](const auto* parity) {
      for (size_t i = 0; i < prediction.parities.size(); ++i) {
        prediction.parities[i] += term.weight * parity[i];
      }
    });
    const double per_norm =
        term.size * ((term.roundings + 0.25) * stored.roundoff * std::sqrt(width) + parity_error);
    with_values(term.encoding->norms, [&](const auto* norms) {
      for (size_t i = 0; i < errors.size(); ++i) {
        errors[i] += per_norm * norms[i];
        peaks[i] += term.peak * norms[i];
      }
    });
  }
  const double largest = std::min(stored.largest, precision_of(accumulator_of(dtype)).largest / 64);
  const double limit = std::min(largest, 1e150);  // We square the syndromes.
  for (int64_t tap = 0; tap <= code.memory(); ++tap) {
    double* thresholds = prediction.thresholds.data() + tap * rows;
    for (size_t i = 0; i < errors.size(); ++i) {
      thresholds[i] += peaks[i] < limit ? code._taps().gain * errors[i] : kInfinity;
    }
  }
  if (c10::elementSize(dtype) == 2 && code._taps().oscillates && rows >= kFewestRows) {
    tighten(shape, stored, prediction.thresholds);
  }
  return prediction;
}

// In 16 bits the worst case would hide a flipped sign. It needs rounding errors that swing in step
// with a row of Γ, as when a pure tone is added to the weights. Noise has parities about as large
// as its norms, and tones do not. So where every term looks like noise, a statistical threshold
// serves.
void Blend::tighten(const Encoding& shape, const Precision& stored,
                    std::vector<double>& thresholds) const {
  const Code& code = shape.code;
  const int64_t rows = shape.parity.size(2);
  const double gain = code._taps().gain;
  const double width = widest_window(code, shape.columns);
  std::vector<double> typical(thresholds.size(), gain * width * floor_);
  for (const Term& term : terms_) {
    const auto* parities = term.encoding->parity.const_data_ptr<float>();
    const auto* norms = term.encoding->norms.const_data_ptr<float>();
    const double per_norm = gain * term.size *
                            (kUnrelatedRoundings * std::sqrt(term.roundings) * stored.roundoff +
                             kParityError * precision_of(at::kFloat).roundoff);
    for (int64_t block = 0; block < code.parity_blocks(shape.columns); ++block) {
      const auto [first, end] = window_of(code, block, code.data_blocks(shape.columns));
      double total_tone = 0;
      for (int64_t row = 0; row < rows; ++row) {
        double norm = 0;
        double parity = 0;
        for (int64_t b = first; b < end; ++b) {
          norm += square(norms[b * rows + row]);
        }
        for (int64_t p = block * code.parities(); p < (block + 1) * code.parities(); ++p) {
          parity += square(parities[p * rows + row]);
        }
        const double tone = norm > 0 ? parity / (square(gain) * norm) : 1;
        typical[block * rows + row] +=
            tone <= kMostInBlock ? per_norm * std::sqrt(norm) : kInfinity;
        total_tone += std::min(tone, kMostInBlock);
      }
      const double mean_tone = total_tone / static_cast<double>(rows);
      const bool like_noise = mean_tone > 1 / kMostOnAverage && mean_tone < kMostOnAverage;
      if (!like_noise) {
        return;
      }
    }
  }
  for (size_t i = 0; i < thresholds.size(); ++i) {
    thresholds[i] = std::isfinite(thresholds[i]) ? std::min(thresholds[i], typical[i]) : kInfinity;
  }
}

Blend::Mismatch Blend::compare(const Encoding& observed, c10::ScalarType dtype) const {
  const Prediction prediction = predict(observed, dtype);
  const int64_t rows = observed.parity.size(2);
  const int64_t parities = observed.code.parities();
  std::vector<double> syndromes(prediction.thresholds.size());
  with_values(observed.parity, [&](const auto* parity) {
    for (int64_t p = 0, count = observed.parity.size(1); p < count; ++p) {
      double* sums = syndromes.data() + p / parities * rows;
      for (int64_t row = 0; row < rows; ++row) {
        sums[row] += square(parity[p * rows + row] - prediction.parities[p * rows + row]);
      }
    }
  });

  Mismatch mismatch;
  std::set<int64_t> wrong;
  std::set<int64_t> unchecked;
  for (int64_t i = 0; i < std::ssize(syndromes); ++i) {
    const double threshold = prediction.thresholds[i];
    if (!std::isfinite(threshold)) {
      unchecked.insert(i % rows);
    } else if (!(syndromes[i] <= square(threshold))) {
      wrong.insert(i % rows);
      mismatch.syndrome = std::sqrt(syndromes[i]);
      mismatch.threshold = threshold;
    }
  }
  mismatch.rows.assign(wrong.begin(), wrong.end());
  mismatch.unchecked = std::ssize(unchecked);
  return mismatch;
}

bool Blend::moves(const at::Tensor& tensor) const {
  const double roundoff = precision_of(tensor.scalar_type()).roundoff;
  auto difference = -tensor.to(at::kDouble);
  auto allowed = at::full_like(difference, floor_);
  for (const Term& term : terms_) {
    const auto values = term.values().to(at::kDouble).view_as(tensor);
    difference.add_(values, term.weight);
    allowed.add_(values.abs(), term.size * (term.roundings + 2) * roundoff);
  }
  return (difference.abs() > allowed).any().item<bool>();
}

std::optional<std::pair<int64_t, double>> Blend::locate(const at::Tensor& tensor, int64_t row,
                                                        const Encoding& observed) const {
  const Code& code = observed.code;
  const int64_t rows = observed.parity.size(2);
  const Prediction prediction = predict(observed, tensor.scalar_type());
  const auto values = as_matrix(tensor)
                          .tensor()[0][0][row]
                          .cpu()
                          .to(at::kDouble, false, /*copy=*/true)
                          .contiguous();
  auto* value = values.mutable_data_ptr<double>();

  // A NaN or a huge value would swamp the syndromes, but it also gives its own place away.
  double scale = 0;
  for (const Term& term : terms_) {
    scale += term.size * term.encoding->norms.select(2, row).max().item<double>();
  }
  const auto wild = values.abs().argmax().item<int64_t>();
  const bool is_wild = !(std::abs(value[wild]) <= 2 * scale);
  if (is_wild) {
    value[wild] = 0;
  }

  const auto parities = encode(Matrices::rows_of(values), code).parity;
  std::vector<double> syndromes(parities.numel());
  for (int64_t p = 0; p < parities.numel(); ++p) {
    syndromes[p] = parities.const_data_ptr<double>()[p] - prediction.parities[p * rows + row];
  }
  Fit best;
  Fit runner_up;
  for (int64_t column = 0; column < values.numel(); ++column) {
    if (!is_wild || column == wild) {
      const Fit fit = fit_column(syndromes, code, column);
      if (fit.residual < runner_up.residual) {
        runner_up = fit.residual < best.residual ? std::exchange(best, fit) : fit;
      }
    }
  }
  if (best.column < 0) {
    return std::nullopt;
  }
  const double tolerance =
      prediction.thresholds[best.column / code.data() * rows + row] / kDistinct;
  if (best.residual > tolerance || runner_up.residual <= kDistinct * best.residual ||
      runner_up.residual <= tolerance) {
    return std::nullopt;
  }
  return std::pair(best.column, value[best.column] - best.error);
}

}  // namespace checknn::detail
