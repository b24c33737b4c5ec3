#pragma once

#include <torch/nn/module.h>

#include "checknn/nn/layer.h"

namespace torch::jit {
struct Module;
}

namespace checknn {

/// Gives the model's checked layers their qualified names and one monitor, and takes the checksums
/// of every parameter and buffer now. Plain layers are checked inside a `Checking` with that
/// monitor.
std::shared_ptr<Monitor> protect(torch::nn::Module& model, Policy on_mismatch = Policy::raise);
std::shared_ptr<Monitor> protect(const torch::jit::Module& model,
                                 Policy on_mismatch = Policy::raise);

/// Accepts the model's parameters as they are. Call it after an edit that PyTorch does not
/// announce.
void refresh(torch::nn::Module& model);

/// From now on any change to a parameter is a fault, until `refresh` or `unseal`.
void seal(torch::nn::Module& model);
void unseal(torch::nn::Module& model);

/// Verifies every bit of every parameter and buffer, and acts by each layer's policy. With a
/// `budget` it reads about that many bytes, and the next call goes on from there.
std::vector<Report> scrub(torch::nn::Module& model, std::optional<int64_t> budget = std::nullopt);
std::vector<Report> scrub(const torch::jit::Module& model,
                          std::optional<int64_t> budget = std::nullopt);

}  // namespace checknn
