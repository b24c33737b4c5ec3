#include "checknn/backends/fused_selftest.h"

#include <ATen/ATen.h>
#include <ATen/CPUGeneratorImpl.h>

#include "checknn/backends/batched_screen.h"
#include "checknn/backends/choice.h"
#include "checknn/backends/value_sums.h"
#include "checknn/rules/activations.h"

namespace checknn::detail {
namespace {

// Each kernel's loop goes round more than once, and ends with a tile that is partly empty. Real
// layers' sizes divide by 16 too, so Triton compiles the kernels that they will use.
constexpr int64_t kRows = 48;
constexpr int64_t kWidth = 528;

class FusedTest {
 public:
  FusedTest(const FusedScreens& fused, const at::TensorOptions& options)
      : fused_(fused), options_(options), dtype_(options.dtype().toScalarType()) {}

  // A linear layer's forward product, and that for its weight's gradient.
  void products() {
    const at::Tensor input = random({1, kRows, kWidth});
    const at::Tensor weight = random({1, kWidth, kWidth}).mT();
    const at::Tensor bias = random({1, 1, kWidth});
    product({input, weight, at::baddbmm(bias, input, weight, /*beta=*/2), bias, 1, 2});
    product({input.mT(), input, at::bmm(input.mT(), input)});
  }

  void elementwise() {
    using Kind = DeviceFormula::Kind;
    const at::Tensor x = random({kRows, kWidth});
    const at::Tensor y = random({kRows, kWidth});
    const at::Tensor row = random({kWidth});
    const Curve& silu = activation_named("silu").value;
    for (const DeviceFormula& formula : {DeviceFormula{Kind::copy, x.clone(), x},
                                         {Kind::affine, x.add(y, 2), x, y, {1, 2, 0}},
                                         {Kind::affine, -x, x, {}, {-1, 0, 0}},
                                         {Kind::product, x * row, x, row},
                                         {Kind::quotient, x / y, x, y},
                                         {Kind::curve, at::silu(x), x, {}, {}, &silu}}) {
      both_ways("an elementwise result", formula.result, [&](const at::Tensor& result) {
        DeviceFormula tried = formula;
        tried.result = result;
        return fused_.elementwise(tried).at(0);
      });
    }
    const TensorVector sums = fused_.value_sums({x, row});
    expect_sums({x, sums[0]});
    expect_sums({row, sums[1]});
    expect_sums({y, fused_.value_sums({y})[0]});
  }

  // The first tensor is read where it lies, and the second is copied.
  void step() {
    const int64_t large = (most_copied_bytes() / 1024 + 9) * 1024 / c10::elementSize(dtype_);
    const TensorVector x{random({large}), random({300})};
    const TensorVector y{x[0].abs(), x[1].abs()};
    groups(x, {}, std::nullopt);
    groups(x, {}, Formula{Formula::Kind::square_of_sum});
    const auto encoded = groups(x, y, Formula{Formula::Kind::quotient, 2, 0.125});
    const Encoding& first = *encoded[0].coded.encoding;
    const Encoding& second = *encoded[1].coded.encoding;
    const PredictedParities::Combination combination{.parities = {first.parity, second.parity},
                                                     .norms = {first.norms, second.norms},
                                                     .weights = {1, -0.5},
                                                     .errors = {0, 0.25},
                                                     .floor = 1};
    expect_close("a step's ratios", fused_.ratios(combination), aten_screens().ratios(combination));
  }

 private:
  at::Tensor random(at::IntArrayRef sizes) {
    return at::randn(sizes, generator_, at::kFloat).to(options_);
  }

  void expect(bool is_right, std::string_view what) const {
    TORCH_CHECK(is_right, "their self-test in ", dtype_, " failed on ", what);
  }

  void expect_close(std::string_view what, const at::Tensor& found, const at::Tensor& expected,
                    double share = 1e-4) const {
    const at::Tensor wanted = expected.cpu().flatten();
    const auto error = (found.cpu().flatten() - wanted).abs().max().item<double>();
    expect(error <= share * wanted.abs().max().item<double>(), what);
  }

  void expect_sums(const TakenSums& taken) const {
    expect(ValueSums::read(taken.sums) == ValueSums::of(taken.of), "checksums");
  }

  static Residual residual_of(const Screen& screen) {
    const BatchedScreen batched(screen);
    return BatchedScreen::residual_of({&batched});
  }

  // Gives the residual of a result whose last value is wrong.
  Residual both_ways(std::string_view what, const at::Tensor& right,
                     c10::function_ref<Screen(const at::Tensor&)> screen_of) const {
    const at::Tensor wrong = right.clone();
    wrong.view(-1).narrow(0, -1, 1).fill_(8192);
    std::vector<Residual> residuals;
    for (const at::Tensor& result : {right, wrong}) {
      const Screen screen = screen_of(result);
      for (const TakenSums& taken : screen.taken) {
        expect_sums(taken);
      }
      residuals.push_back(residual_of(screen));
    }
    const std::vector<Status> statuses = statuses_of(residuals);
    expect(!statuses[0].has_tripped && statuses[0].unjudged == 0 && statuses[1].has_tripped, what);
    return residuals[1];
  }

  void product(DeviceProduct each) const {
    // Loose enough for any arithmetic that the settings allow.
    const Tolerance tolerance{.operands = 1.0 / 64, .result = 1.0 / 32};
    const at::Tensor right = each.result;
    const Residual found = both_ways("a product", right, [&](const at::Tensor& result) {
      each.result = result;
      return fused_.product(each, tolerance);
    });
    const Residual expected = residual_of(aten_screens().product(each, tolerance));
    expect_close("a product's syndromes", found.found, expected.found);
    expect_close("a product's limits", found.limit, expected.limit);
  }

  std::vector<EncodedGroup> groups(const TensorVector& x, const TensorVector& y,
                                   const std::optional<Formula>& formula) const {
    const auto same = [&](const Encoding& found, const Encoding& expected) {
      expect_close("a step's parities", found.parity, expected.parity);
      expect_close("a step's norms", found.norms, expected.norms);
    };
    auto found = fused_.encode_groups(x, y, formula);
    const auto expected = aten_screens().encode_groups(x, y, formula);
    for (size_t side = 0; side < found.size(); ++side) {
      same(*found[side].coded.encoding, *expected[side].coded.encoding);
      expect(found[side].sums[0]->match((side == 0 ? x : y)[0]), "a weight's checksums");
    }
    if (formula) {
      same(*found[0].coded.of_formula, *expected[0].coded.of_formula);
    }
    return found;
  }

  const FusedScreens& fused_;
  at::TensorOptions options_;
  c10::ScalarType dtype_;
  at::Generator generator_ = at::detail::createCPUGenerator(1);
};

}  // namespace

void test_fused_screens(const FusedScreens& fused, const at::TensorOptions& options) {
  FusedTest test(fused, options);
  test.products();
  test.elementwise();
  test.step();
}

}  // namespace checknn::detail
