#include "checknn/optim/predicted_parities.h"

#include <ATen/ATen.h>

namespace checknn::detail {
namespace {

// The error of our own parities, in roundoffs of a block's norm. Where the code's rows oscillate,
// the first lies a dozen standard deviations out for the worst data. Otherwise like errors can
// pile up, so we take the worst case: each lane's chain of additions, on both sides.
constexpr double kParityError = 32;
constexpr double kLongestChains = 2 * 128;
// A device may sum a whole block in one chain, each step of which rounds its largest value. This is
// six standard deviations of that, on both sides.
constexpr double kDeviceParityError = 1280;

// Roundings that do not follow the code's frequencies stay within this many roundoffs of a norm:
// nine standard deviations.
constexpr double kUnrelatedRoundings = 2.75;
// How far from its squared norm the squared parity of noise strays.
constexpr double kMostInBlock = 12;
constexpr double kMostOnAverage = 3;
constexpr int64_t kFewestRows = 16;

// A located error must leave this many times less unexplained than any other.
constexpr double kDistinct = 4;

constexpr int64_t kRowsAtOnce = 256;

template <class Function>
void with_values(const at::Tensor& tensor, const Function& function) {
  with_accumulator(tensor.scalar_type(), [&]<class T>(T) { function(tensor.const_data_ptr<T>()); });
}

// Adds `factor` times a tile's rows of one of an encoding's tensors to `sums`.
void add_rows(const at::Tensor& from, const Tiling::Tile& tile, double factor, double* sums) {
  const int64_t count = from.size(1);
  const int64_t rows = from.size(2);
  with_values(from, [&](const auto* values) {
    for (int64_t p = 0; p < count; ++p) {
      for (int64_t m = 0; m < tile.rows; ++m) {
        sums[p * tile.rows + m] += factor * values[p * rows + tile.first_row + m];
      }
    }
  });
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

PredictedParities::PredictedParities(std::shared_ptr<const Encoding> encoding,
                                     std::function<at::Tensor()> values, int64_t roundings)
    : terms_{Term{.encoding = std::move(encoding),
                  .values = std::move(values),
                  .roundings = static_cast<double>(roundings)}} {}

PredictedParities operator*(double factor, PredictedParities predicted) {
  if (factor == 0) {
    return {};
  }
  for (auto& term : predicted.terms_) {
    term.weight *= factor;
    term.size *= std::abs(factor);
    term.peak = std::max(term.peak, term.size);
    term.roundings += std::abs(factor) == 1 ? 0 : 2;  // Of the factor, and of the product.
  }
  return predicted;
}

PredictedParities operator+(PredictedParities a, const PredictedParities& b) {
  const bool rounds = !a.terms_.empty() && !b.terms_.empty();
  a.terms_.insert(a.terms_.end(), b.terms_.begin(), b.terms_.end());
  for (auto& term : a.terms_) {
    term.roundings += rounds ? 1 : 0;
  }
  return a;
}

PredictedParities PredictedParities::slack() const {
  PredictedParities result = *this;
  for (auto& term : result.terms_) {
    term.weight = 0;
  }
  return result;
}

PredictedParities PredictedParities::rounded(double count) const {
  PredictedParities result = *this;
  for (auto& term : result.terms_) {
    term.fine_roundings += count;
  }
  return result;
}

PredictedParities PredictedParities::with_floor(double floor) const {
  PredictedParities result = *this;
  result.floor_ = floor;
  return result;
}

PredictedParities PredictedParities::without_values() const {
  PredictedParities result = *this;
  for (auto& term : result.terms_) {
    term.values = nullptr;
  }
  return result;
}

PredictedParities PredictedParities::rows_on_host(int64_t first, int64_t count) const {
  PredictedParities result = *this;
  for (auto& term : result.terms_) {
    term.encoding = std::make_shared<Encoding>(term.encoding->rows_on_host(first, count));
  }
  return result;
}

double PredictedParities::error_per_norm(const Term& term, const Encoding& shape,
                                         c10::ScalarType dtype) {
  // Over a block of n values, Σ|x| ≤ √n·‖x‖.
  const auto width = static_cast<double>(std::min(shape.code.data(), shape.columns));
  const double of_oscillating = shape.is_from_device ? kDeviceParityError : kParityError;
  const double parity_error =
      precision_of(accumulator_of(dtype)).roundoff *
      (shape.code._taps().oscillates ? of_oscillating
                                     : std::min(kLongestChains, 2 * width + 2) * std::sqrt(width));
  const double roundoff = (term.roundings + 0.25) * precision_of(dtype).roundoff +
                          term.fine_roundings * precision_of(accumulator_of(dtype)).roundoff;
  return term.size * (roundoff * std::sqrt(width) + parity_error);
}

PredictedParities::Combination PredictedParities::against(const Encoding& observed,
                                                          c10::ScalarType dtype) const {
  const double gain = observed.code._taps().gain;
  Combination all{.parities = {observed.parity},
                  .norms = {observed.norms},
                  .weights = {1},
                  .errors = {0},
                  .floor = gain * static_cast<double>(observed.columns) * floor_};
  for (const Term& term : terms_) {  // Some share an encoding.
    const auto is_its = [&](const at::Tensor& each) { return each.is_same(term.encoding->parity); };
    const auto i =
        std::find_if(all.parities.begin() + 1, all.parities.end(), is_its) - all.parities.begin();
    if (i == std::ssize(all.parities)) {
      all.parities.push_back(term.encoding->parity);
      all.norms.push_back(term.encoding->norms);
      all.weights.push_back(0);
      all.errors.push_back(0);
    }
    all.weights[i] -= term.weight;
    all.errors[i] += gain * error_per_norm(term, observed, dtype);
  }
  return all;
}

PredictedParities::Prediction PredictedParities::predict(const Encoding& shape,
                                                         c10::ScalarType dtype,
                                                         const Tiling::Tile& tile,
                                                         const std::vector<double>& typical) const {
  const Code& code = shape.code;
  const int64_t parities = code.parity_count(shape.columns);
  const int64_t parity_blocks = code.parity_blocks(shape.columns);
  const int64_t blocks = code.data_blocks(shape.columns);
  const Precision stored = precision_of(dtype);
  const auto width = static_cast<double>(std::min(code.data(), shape.columns));

  double* scratch = tile_scratch((parities + parity_blocks + 2 * blocks) * tile.rows);
  const Prediction prediction{scratch, scratch + parities * tile.rows};
  double* errors = prediction.thresholds + parity_blocks * tile.rows;
  double* peaks = errors + blocks * tile.rows;
  for (const Term& term : terms_) {
    add_rows(term.encoding->parity, tile, term.weight, prediction.parities);
    add_rows(term.encoding->norms, tile, error_per_norm(term, shape, dtype), errors);
    add_rows(term.encoding->norms, tile, term.peak, peaks);
  }
  const double largest = std::min(stored.largest, precision_of(accumulator_of(dtype)).largest / 64);
  const double limit = std::min(largest, 1e150);  // We square the syndromes.
  const double gain = code._taps().gain;
  const double floor = width * floor_;
  for (int64_t tap = 0; tap <= code.memory(); ++tap) {
    double* thresholds = prediction.thresholds + tap * tile.rows;
    for (int64_t i = 0; i < blocks * tile.rows; ++i) {
      const double error = gain * (errors[i] + floor);
      thresholds[i] += peaks[i] < limit ? error : kInfinity;
    }
  }
  for (int64_t block = 0; block < parity_blocks && !typical.empty(); ++block) {
    const double* tighter = &typical[block * shape.parity.size(2) + tile.first_row];
    double* thresholds = prediction.thresholds + block * tile.rows;
    for (int64_t m = 0; m < tile.rows; ++m) {
      thresholds[m] =
          std::isfinite(thresholds[m]) ? std::min(thresholds[m], tighter[m]) : kInfinity;
    }
  }
  return prediction;
}

// In 16 bits the worst case would hide a flipped sign. It needs rounding errors that swing in step
// with a row of Γ, as when a pure tone is added to the weights. Noise has parities about as large
// as its norms, and tones do not. So where every term looks like noise, a statistical threshold
// serves.
std::vector<double> PredictedParities::typical_thresholds(const Encoding& shape,
                                                          c10::ScalarType dtype) const {
  const Code& code = shape.code;
  const int64_t rows = shape.parity.size(2);
  if (c10::elementSize(dtype) != 2 || !code._taps().oscillates || rows < kFewestRows ||
      shape.is_from_device) {
    return {};
  }
  const Precision stored = precision_of(dtype);
  const double gain = code._taps().gain;
  const double width = widest_window(code, shape.columns);
  std::vector<double> typical(code.parity_blocks(shape.columns) * rows, gain * width * floor_);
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
        return {};
      }
    }
  }
  return typical;
}

Screening PredictedParities::compare(const Encoding& observed, c10::ScalarType dtype) const {
  const std::vector<double> typical = typical_thresholds(observed, dtype);
  const int64_t parities = observed.code.parities();
  const int64_t blocks = observed.code.parity_blocks(observed.columns);
  const Tiling tiling{/*items=*/1, observed.parity.size(2), kRowsAtOnce};
  return screen_tiles(tiling, /*grain=*/1, [&](const Tiling::Tile& tile, Screening& screening) {
    const auto [syndromes, thresholds] = predict(observed, dtype, tile, typical);
    add_rows(observed.parity, tile, -1, syndromes);
    for (int64_t m = 0; m < tile.rows; ++m) {
      bool wrong = false;
      bool unchecked = false;
      for (int64_t block = 0; block < blocks; ++block) {
        double syndrome = 0;
        for (int64_t p = block * parities; p < (block + 1) * parities; ++p) {
          syndrome += square(syndromes[p * tile.rows + m]);
        }
        const double threshold = thresholds[block * tile.rows + m];
        if (!std::isfinite(threshold)) {
          unchecked = true;
        } else if (!(syndrome <= square(threshold))) {
          wrong = true;
          screening.note(std::sqrt(syndrome), threshold);
        }
      }
      screening.unchecked += unchecked ? 1 : 0;
      if (wrong) {
        screening.suspects.push_back(tile.first_row + m);
      }
    }
  });
}

bool PredictedParities::moves(const at::Tensor& tensor) const {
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

std::optional<std::pair<int64_t, double>> PredictedParities::locate(
    const at::Tensor& tensor, int64_t row, const Encoding& observed) const {
  const Code& code = observed.code;
  const auto values =
      as_matrix(tensor).tensor()[0][0][row].to(at::kDouble, false, /*copy=*/true).contiguous();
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
  const Prediction prediction =
      predict(observed, tensor.scalar_type(), {.item = 0, .first_row = row, .rows = 1},
              typical_thresholds(observed, tensor.scalar_type()));
  std::vector<double> syndromes(parities.numel());
  for (int64_t p = 0; p < parities.numel(); ++p) {
    syndromes[p] = parities.const_data_ptr<double>()[p] - prediction.parities[p];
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
  const double tolerance = prediction.thresholds[best.column / code.data()] / kDistinct;
  if (best.residual > tolerance || runner_up.residual <= kDistinct * best.residual ||
      runner_up.residual <= tolerance) {
    return std::nullopt;
  }
  return std::pair(best.column, value[best.column] - best.error);
}

}  // namespace checknn::detail
