#include "helpers.h"

namespace checknn::testing {
namespace {

using Codes = Seeded;

// The least share of its size that any error in these sets of columns keeps in the parities.
double least_gain(const torch::Tensor& gamma, const torch::Tensor& column_sets) {
  const auto columns = gamma.t().index({column_sets});
  return columns.size(1) > columns.size(2) ? 0
                                           : torch::linalg_svdvals(columns).min().item<double>();
}

torch::Tensor all_sets(int64_t size, int64_t count) {
  return torch::combinations(torch::arange(size), count);
}

// Half of the sets lie within two blocks, where errors come closest to cancelling.
torch::Tensor random_sets(const Code& code, int64_t size) {
  const auto from = [&](int64_t span) {
    return torch::rand({1000, span})
               .argsort(/*stable=*/true, /*dim=*/1)
               .narrow(1, 0, code.guaranteed_errors()) +
           torch::randint(size - span + 1, {1000, 1}, torch::kLong);
  };
  return torch::cat({from(size), from(std::min(size, 2 * code.data()))});
}

TEST_F(Codes, SmallDftCodesDetectEveryPatternThatTheyPromise) {
  for (const auto& [parities, memory, promise] : std::vector<std::array<int64_t, 3>>{
           {2, 1, 4}, {2, 2, 4}, {3, 1, 5}, {3, 2, 6}, {1, 2, 1}, {2, 0, 2}, {3, 0, 3}}) {
    const Code code = Code::dft(5, parities, memory);
    ASSERT_EQ(code.guaranteed_errors(), promise) << code.str();
    for (const int64_t size : {7, 13}) {  // The last block is short.
      EXPECT_GT(least_gain(code.matrix(size), all_sets(size, promise)), 1e-6) << code.str();
    }
  }
}

TEST_F(Codes, WithoutTerminationErrorsInTheLastBlockWouldCancel) {
  const auto cut_off = Code::dft(5, 2, 1).matrix(10).narrow(0, 0, 4);
  EXPECT_LT(least_gain(cut_off, all_sets(10, 3)), 1e-12);
}

TEST_F(Codes, ThePapersCodesAndTheDefaultDetectSampledPatterns) {
  for (const Code& code : {Code::dft(8, 4, 2), Code::dft(11, 4, 2), Code::dft(11, 5, 2),
                           Code::dft(10, 3, 10), Code()}) {
    ASSERT_EQ(code.guaranteed_errors(), 2 * code.parities());
    const int64_t size = 12 * code.data();
    EXPECT_GT(least_gain(code.matrix(size), random_sets(code, size)), 1e-7) << code.str();
  }
}

TEST_F(Codes, NoTwoColumnsOfTheDefaultCodeAreNearlyParallel) {
  const auto gamma = Code().matrix(256);
  EXPECT_GT(least_gain(gamma, all_sets(256, 2)) / gamma.select(1, 0).norm().item<double>(), 0.13);
}

TEST_F(Codes, BchCodesHaveTheirTextbookSizesAndOnlyZerosAndOnes) {
  for (const auto& [length, errors, data] : std::vector<std::array<int64_t, 3>>{{7, 1, 4},
                                                                                {15, 2, 7},
                                                                                {15, 3, 5},
                                                                                {31, 2, 21},
                                                                                {63, 3, 45},
                                                                                {127, 2, 113},
                                                                                {100, 2, 86},
                                                                                {255, 4, 223},
                                                                                {511, 2, 493},
                                                                                {1023, 2, 1003},
                                                                                {2047, 1, 2036},
                                                                                {4095, 1, 4083}}) {
    const Code code = Code::bch(length, errors);
    EXPECT_EQ(code.data(), data) << code.str();
    const auto gamma = code.matrix(data);
    EXPECT_TRUE(gamma.equal(gamma.square()));
    EXPECT_EQ(std::get<0>(torch::unique_dim(gamma, 1)).size(1), data) << code.str();
  }
}

TEST_F(Codes, BchCodesDetectEveryPatternThatTheyPromise) {
  const Code small = Code::bch(31, 2);
  ASSERT_EQ(small.guaranteed_errors(), 4);
  EXPECT_GT(least_gain(small.matrix(25), all_sets(25, 4)), 0.1);  // Two blocks, the last shortened.
  for (const Code& code : {Code::bch(127, 2), Code::bch(100, 3)}) {
    EXPECT_GT(least_gain(code.matrix(300), random_sets(code, 300)), 0.01) << code.str();
  }
}

TEST_F(Codes, BadParametersAreRefused) {
  EXPECT_THROW(Code::dft(0), c10::ValueError);
  EXPECT_THROW(Code::dft(8, 2, -1), c10::ValueError);
  EXPECT_THROW(Code::bch(5000, 1), c10::ValueError);
  EXPECT_THROW(parse_policy("ignore"), c10::ValueError);
}

}  // namespace
}  // namespace checknn::testing
