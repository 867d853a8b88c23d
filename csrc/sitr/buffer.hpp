// Scratch memory that is aligned, left uninitialised, and kept between uses.
#pragma once

#include <cstddef>
#include <cstdlib>
#include <memory>
#include <new>

#if defined(__linux__)
#include <sys/mman.h>
#endif

namespace sitr::detail {

inline constexpr std::size_t kCacheLine = 64;
inline constexpr std::size_t kLineValues =
    kCacheLine / sizeof(double);  // values that one prefetch brings

template <class T>
class Buffer {
 public:
  // Makes room for `count` values. Growing discards the contents.
  T* reserve(std::size_t count) {
    if (count > capacity_ || !data_) allocate(count);
    return data_.get();
  }
  T* data() const { return data_.get(); }
  T& operator[](std::size_t i) const { return data_.get()[i]; }

 private:
  static constexpr std::size_t kHugePage = std::size_t{1} << 21;

  struct Release {
    std::size_t alignment;
    void operator()(T* data) const { ::operator delete(data, std::align_val_t{alignment}); }
  };

  void allocate(std::size_t count) {
    const std::size_t bytes = count * sizeof(T);
    const std::size_t alignment = bytes >= 2 * kHugePage ? kHugePage : kCacheLine;
    data_.reset();
    capacity_ = 0;
    void* memory = ::operator new(bytes, std::align_val_t{alignment});
#if defined(MADV_HUGEPAGE)
    // Faulting a large buffer in 4 KiB at a time costs as much as the arithmetic done on it.
    if (alignment == kHugePage) madvise(memory, bytes, MADV_HUGEPAGE);
#endif
    data_ = std::unique_ptr<T, Release>(static_cast<T*>(memory), Release{alignment});
    capacity_ = count;
  }

  std::unique_ptr<T, Release> data_{nullptr, Release{kCacheLine}};
  std::size_t capacity_ = 0;
};

}  // namespace sitr::detail
