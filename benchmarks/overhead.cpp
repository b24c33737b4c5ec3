// Times plain against checked work from C++, for overhead.py. Prints one interleaved pair a line.
//
//   overhead tiny
//   overhead epoch DATA_FOLDER

#include <checknn/checknn.h>
#include <torch/nn/modules/activation.h>
#include <torch/nn/modules/container/sequential.h>
#include <torch/nn/modules/linear.h>

#include <chrono>
#include <cstdio>

#include "fashion_mnist.h"

namespace {

template <class Work>
double seconds(const Work& work, int repeats) {
  const auto start = std::chrono::steady_clock::now();
  for (int i = 0; i < repeats; ++i) {
    work();
  }
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count() / repeats;
}

template <class Plain, class Checked>
void print_pairs(const Plain& plain, const Checked& checked, int pairs, int repeats) {
  for (int pair = -1; pair < pairs; ++pair) {  // The first warms up.
    const bool plain_first = pair % 2 == 0;
    const double before = plain_first ? seconds(plain, repeats) : 0;
    const double ours = seconds(checked, repeats);
    const double theirs = plain_first ? before : seconds(plain, repeats);
    if (pair >= 0) {
      std::printf("%.6e %.6e\n", theirs, ours);
    }
  }
}

void time_tiny_layer() {
  const torch::NoGradGuard no_grad;
  torch::nn::Linear plain(64, 64);
  checknn::Linear checked(64, 64);
  const auto input = torch::randn({1, 64});
  print_pairs([&] { plain(input); }, [&] { checked(input); }, /*pairs=*/200, /*repeats=*/1000);
}

template <class Linear, class Tanh>
torch::nn::Sequential classifier() {
  torch::manual_seed(0);
  return torch::nn::Sequential(Linear(784, 512), Tanh(), Linear(512, 256), Tanh(), Linear(256, 10));
}

void time_epoch(const char* folder) {
  const auto data = fashion::load(folder, "train");
  const auto batches = torch::randperm(data.labels.size(0), torch::kLong).split(fashion::kBatch);
  const auto epoch = [&](torch::nn::Sequential& model, torch::optim::Optimizer& optimizer) {
    for (const auto& chosen : batches) {
      optimizer.zero_grad();
      torch::cross_entropy_loss(model->forward(data.images.index_select(0, chosen)),
                                data.labels.index_select(0, chosen))
          .backward();
      optimizer.step();
    }
  };
  const auto options = torch::optim::SGDOptions(0.1).momentum(0.9);
  auto plain = classifier<torch::nn::Linear, torch::nn::Tanh>();
  auto checked = classifier<checknn::Linear, checknn::Tanh>();
  torch::optim::SGD plain_optimizer(plain->parameters(), options);
  checknn::Checked<torch::optim::SGD> checked_optimizer(*checked, options);
  print_pairs([&] { epoch(plain, plain_optimizer); }, [&] { epoch(checked, checked_optimizer); },
              /*pairs=*/12, /*repeats=*/1);
}

}  // namespace

int main(int argc, char** argv) try {
  torch::set_num_threads(2);
  if (argc == 3) {
    time_epoch(argv[2]);
  } else {
    time_tiny_layer();
  }
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
