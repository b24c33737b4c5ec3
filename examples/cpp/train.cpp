// Trains a checked classifier for an epoch, and then injects one fault at each stage.

#include <checknn/checknn.h>
#include <torch/nn/modules/container/sequential.h>

#include <cstdio>

#include "fashion_mnist.h"

namespace {

void run(const std::filesystem::path& folder) {
  const auto train = fashion::load(folder, "train");
  const auto test = fashion::load(folder, "t10k");

  torch::manual_seed(0);
  torch::nn::Sequential model(checknn::Linear(784, 512), checknn::Tanh(), checknn::Linear(512, 256),
                              checknn::Tanh(), checknn::Linear(256, 10));
  checknn::Checked<torch::optim::SGD> optimizer{*model,
                                                torch::optim::SGDOptions(0.1).momentum(0.9)};
  const auto monitor = checknn::protect(*model);

  const auto learn = [&](const torch::Tensor& chosen) {
    optimizer.zero_grad();
    const auto loss = torch::cross_entropy_loss(
        model->forward(train.images.index_select(0, chosen)), train.labels.index_select(0, chosen));
    loss.backward();
    optimizer.step();
    return loss.item<double>();
  };

  std::puts("C++: training 784-512-256-10 with every stage checked");
  const auto batches = torch::randperm(train.labels.size(0), torch::kLong).split(fashion::kBatch);
  for (size_t step = 0; step < batches.size(); ++step) {
    const double loss = learn(batches[step]);
    if (step % 50 == 0) {
      std::printf("  step %3zu  loss %.3f\n", step, loss);
    }
  }
  const auto right = model->forward(test.images).argmax(1) == test.labels;
  std::printf("  test accuracy %.1f%%, %ld checks, %ld faults\n\n",
              100 * right.to(torch::kDouble).mean().item<double>(), monitor->stats().checks,
              monitor->stats().faults);

  using enum checknn::Stage;
  for (const auto stage : {forward, backward, weight_grad, weights, saved_input, update}) {
    try {
      const auto injection = checknn::inject(*model[2], stage, {0, 17}, {.add = 0.5});
      learn(batches.front());
      throw std::runtime_error("An injected fault was missed.");
    } catch (const checknn::ParityError& error) {
      std::puts(error.what());
    }
  }
  std::puts("");
}

}  // namespace

int main(int argc, char** argv) try {
  if (argc != 1 && (argc != 3 || std::string_view(argv[1]) != "--data")) {
    throw std::runtime_error("usage: train [--data DIR]");
  }
  run(argc == 3 ? argv[2] : "/usr/share/datasets/fashion-mnist");
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
