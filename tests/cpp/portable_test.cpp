#include <torch/optim/adamw.h>

#include "checknn/backends/fused_screens.h"
#include "helpers.h"

namespace checknn::testing {
namespace {

// The path that other devices take.
class Portable : public Seeded {
 protected:
  Portable() { detail::select_kernels("portable"); }
  ~Portable() override { detail::select_kernels(detail::available_kernels().front()); }
};

TEST_F(Portable, AFaultIsRaisedWhenTheBlockEnds) {
  const auto x = torch::randn({20, 30});
  const auto monitor = std::make_shared<Monitor>();
  monitor->set_audit(0);
  bool went_on = false;
  const auto run = [&] {
    const Checking checking(monitor);
    x.mm(x.t()).relu_();
    went_on = true;
  };
  run();
  EXPECT_EQ(monitor->stats().faults, 0);
  went_on = false;
  const Injection injection = inject(monitor, Stage::forward, {3, 4}, {.add = 0.1});
  EXPECT_EQ(fault_of(run).locations, std::vector<Index>({{3, 4}}));
  EXPECT_TRUE(went_on);
}

TEST_F(Portable, SynchronizeGivesTheVerdictOnAStep) {
  Linear layer(40, 30);
  Checked<torch::optim::AdamW> optimizer(*layer);
  const auto step = [&] {
    layer(torch::randn({8, 40})).square().sum().backward();
    optimizer.step();
  };
  step();
  synchronize();
  EXPECT_EQ(layer->monitor()->stats().faults, 0);
  const Injection injection = inject(*layer, Stage::update, {3, 4}, {.add = 0.1});
  step();
  EXPECT_EQ(fault_of(synchronize).stage, Stage::update);
}

// Their last tile may begin at the last value, and its offsets must not overflow either.
TEST(FusedKernels, TakeNoTensorNearTheEndOfTheirOffsets) {
  uint8_t never_read = 0;
  const auto fits = [&](int64_t size, int64_t stride) {
    return detail::fits_fused_kernels(torch::from_blob(&never_read, {size}, {stride}, at::kByte));
  };
  constexpr int64_t kLargest = std::numeric_limits<int32_t>::max();
  EXPECT_TRUE(fits(kLargest / 2, 1));
  EXPECT_FALSE(fits(kLargest - 4096, 1));
  EXPECT_FALSE(fits(kLargest - 4096, 0));
  EXPECT_FALSE(fits(2, kLargest));
}

}  // namespace
}  // namespace checknn::testing
