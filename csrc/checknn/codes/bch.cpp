// Real block codes from binary BCH codes. The systematic form is found over GF(2) and its bits are
// then read as reals: columns that are independent mod 2 stay independent.

#include <algorithm>
#include <array>
#include <bit>
#include <set>

#include "checknn/codes/code.h"

namespace checknn::detail {
namespace {

// One primitive polynomial of each degree from 2 to 12.
constexpr std::array<unsigned, 11> kPrimitive{0x7,   0xb,   0x13,  0x25,  0x43,  0x89,
                                              0x11d, 0x211, 0x409, 0x805, 0x1053};
constexpr int64_t kLongest = 4095;

// GF(2ᵐ), in which the element 2 generates all others but zero.
class Field {
 public:
  explicit Field(int degree) : size_(1U << degree), modulus_(kPrimitive.at(degree - 2)) {}

  int64_t order() const { return size_ - 1; }

  unsigned multiply(unsigned a, unsigned b) const {
    unsigned product = 0;
    for (; b != 0; b >>= 1U) {
      product ^= (b & 1U) * a;
      a <<= 1U;
      a ^= (a >= size_ ? modulus_ : 0);
    }
    return product;
  }

 private:
  unsigned size_;
  unsigned modulus_;
};

// The binary polynomial, lowest term first, whose roots are α¹…α²ᵗ and their conjugates.
std::vector<unsigned> generator(const Field& field, int64_t errors) {
  std::set<int64_t> exponents;
  for (int64_t first = 1; first <= 2 * errors; ++first) {
    int64_t exponent = first;
    while (exponents.insert(exponent).second) {
      exponent = 2 * exponent % field.order();
    }
  }
  std::vector<unsigned> polynomial{1};
  unsigned root = 1;
  for (int64_t exponent = 0; exponent < field.order(); ++exponent) {
    if (exponents.contains(exponent)) {
      polynomial.insert(polynomial.begin(), 0);
      for (size_t i = 0; i + 1 < polynomial.size(); ++i) {
        polynomial[i] ^= field.multiply(polynomial[i + 1], root);
      }
    }
    root = field.multiply(root, 2);
  }
  return polynomial;
}

}  // namespace

Taps bch_taps(int64_t length, int64_t errors) {
  TORCH_CHECK_VALUE(length >= 3 && length <= kLongest && errors >= 1 && errors <= (length - 1) / 2,
                    "checknn: Code.bch needs 3 <= length <= ", kLongest,
                    " and 1 <= errors < length / 2, but got length=", length, ", errors=", errors);
  const Field field(static_cast<int>(std::bit_width(static_cast<uint64_t>(length))));
  const auto polynomial = generator(field, errors);

  Taps taps;
  taps.parities = std::ssize(polynomial) - 1;
  taps.data = length - taps.parities;
  taps.guaranteed_errors = 2 * errors;
  TORCH_CHECK_VALUE(taps.data >= 1, "checknn: Code.bch(", length, ", ", errors, ") needs ",
                    taps.parities,
                    " parities, which leaves no room for data. Raise length or "
                    "lower errors.");

  // Column j holds x^(parities + j) mod g(x).
  taps.values.resize(taps.parities * taps.data);
  std::vector<unsigned> remainder(polynomial.begin(), polynomial.end() - 1);
  for (int64_t column = 0; column < taps.data; ++column) {
    const unsigned carry = remainder.back();
    for (int64_t row = taps.parities - 1; row >= 0; --row) {
      taps.values[row * taps.data + column] = remainder[row];
      remainder[row] = (row > 0 ? remainder[row - 1] : 0) ^ (carry & polynomial[row]);
    }
  }
  return taps;
}

}  // namespace checknn::detail
