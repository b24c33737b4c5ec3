#include <torch/optim/adamw.h>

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

}  // namespace
}  // namespace checknn::testing
