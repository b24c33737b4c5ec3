#pragma once

// Reads a folder in MNIST format, gzipped or not.

#include <torch/types.h>
#include <zlib.h>

#include <array>
#include <filesystem>
#include <memory>
#include <stdexcept>
#include <vector>

namespace fashion {

inline constexpr int64_t kBatch = 256;

struct Dataset {
  torch::Tensor images;
  torch::Tensor labels;
};

inline torch::Tensor read_idx(const std::filesystem::path& folder, const std::string& name,
                              const std::vector<int64_t>& item_shape) {
  const auto path = folder / (std::filesystem::exists(folder / name) ? name : name + ".gz");
  const std::unique_ptr<gzFile_s, int (*)(gzFile)> file(gzopen(path.c_str(), "rb"), gzclose);
  if (!file) {
    throw std::runtime_error(folder.string() + " has no " + name + " or " + name +
                             ".gz. Pass --data a folder in MNIST format.");
  }
  std::vector<uint8_t> bytes;
  std::array<uint8_t, 65536> chunk{};
  for (int count = 0; (count = gzread(file.get(), chunk.data(), chunk.size())) > 0;) {
    bytes.insert(bytes.end(), chunk.begin(), chunk.begin() + count);
  }
  int status = Z_OK;
  gzerror(file.get(), &status);

  const auto require = [&](bool holds, const char* otherwise) {
    if (!holds) {
      throw std::runtime_error(path.string() + " is " + otherwise + ". Fetch it again.");
    }
  };
  const auto word = [&](size_t i) -> int64_t {
    return int64_t{bytes[4 * i]} << 24 | bytes[4 * i + 1] << 16 | bytes[4 * i + 2] << 8 |
           bytes[4 * i + 3];
  };
  const int64_t header = 4 * (2 + std::ssize(item_shape));
  require(status == Z_OK && std::ssize(bytes) >= header, "truncated or damaged");
  require(word(0) == 0x801 + std::ssize(item_shape) && word(1) > 0, "not in MNIST format");
  int64_t item_size = 1;
  for (size_t axis = 0; axis < item_shape.size(); ++axis) {
    require(word(2 + axis) == item_shape[axis], "not in MNIST format");
    item_size *= item_shape[axis];
  }
  require(std::ssize(bytes) - header == word(1) * item_size, "truncated or damaged");
  return torch::from_blob(bytes.data() + header, {word(1), item_size}, torch::kByte).clone();
}

// The part is "train" or "t10k".
inline Dataset load(const std::filesystem::path& folder, const std::string& part) {
  Dataset data{read_idx(folder, part + "-images-idx3-ubyte", {28, 28}) / 255,
               read_idx(folder, part + "-labels-idx1-ubyte", {}).flatten().to(torch::kLong)};
  if (data.images.size(0) != data.labels.size(0) || data.labels.max().item<int64_t>() > 9) {
    throw std::runtime_error(folder.string() + " needs one label from 0 to 9 for each " + part +
                             " image. Fetch it again.");
  }
  return data;
}

}  // namespace fashion
