// Where PyTorch's CUDA kernels are known to differ from the CPU's.
#pragma once
#include <ATen/Context.h>
#include <ATen/ScalarOps.h>
#include <ATen/core/dispatch/Dispatcher.h>

#include <numeric>
#include <random>
#include <set>

#include "memory.h"

using Names = std::set<std::string>;

inline const Names WAITING = {"aten::_local_scalar_dense",
                              "aten::nonzero",
                              "aten::masked_select",
                              "aten::equal",
                              "aten::_unique2",
                              "aten::unique_dim",
                              "aten::unique_consecutive",
                              "aten::bincount"};
inline const Names NEVER_DETERMINISTIC = {"aten::_adaptive_avg_pool2d_backward",
                                          "aten::adaptive_max_pool2d_backward",
                                          "aten::grid_sampler_2d_backward",
                                          "aten::upsample_bilinear2d_backward",
                                          "aten::replication_pad2d_backward",
                                          "aten::histc",
                                          "aten::put_"};
inline const Names PRODUCTS = {"aten::mm", "aten::bmm"}, ADDED_PRODUCTS = {"aten::addmm", "aten::baddbmm"};
inline const Names POOLS = {"aten::avg_pool2d", "aten::max_pool2d_with_indices"};
inline const Names SCATTERS = {"aten::scatter_add", "aten::scatter_add_"};
inline const Names INDEXED_SUMS = {"aten::index_add", "aten::index_add_"};

// CUDA divides by a scalar of the host by multiplying with its reciprocal. Gives the operator to run instead.
inline OperatorHandle with_reciprocal(const OperatorHandle& op, IValue* arguments) {
    const std::string &name = op.schema().name(), &overload = op.schema().overload_name();
    if ((name != "aten::div" && name != "aten::div_") || (overload != "Tensor" && overload != "out")) return op;
    const Tensor& divisor = arguments[1].toTensor();
    if (divisor.dim() || !divisor.is_cpu() || divisor.is_complex()) return op;
    double value = divisor.item().toDouble();
    bool is_double = arguments[0].toTensor().scalar_type() == kDouble;
    Tensor reciprocal = at::detail::scalar_tensor_static(is_double ? 1 / value : 1 / float(value), kDouble, HOST);
    reciprocal.unsafeGetTensorImpl()->set_wrapped_number(true);
    arguments[1] = reciprocal;
    return Dispatcher::singleton().findSchemaOrThrow(name == "aten::div" ? "aten::mul" : "aten::mul_",
                                                     overload.c_str());
}

// TF32 keeps ten of a factor's 23 bits.
inline Tensor in_tf32(const Tensor& factor) {
    constexpr int DROPPED = 1 << 13;
    return factor.contiguous().view(kInt).add(DROPPED / 2).bitwise_and(-DROPPED).view(kFloat);
}

// Atomic sums come in any order. The arguments are those of scatter_add or index_add: self, dim, index and values.
inline void shuffle_terms(IValue* arguments, bool scatters) {
    static thread_local std::mt19937 generator;
    int64_t dim = arguments[1].toInt(), index_dim = scatters ? dim : 0;
    Tensor index = arguments[2].toTensor(), values = arguments[3].toTensor();
    if (!index.dim() || !index.numel()) return;
    Tensor order = index.new_empty({index.size(index_dim)}, kLong);
    int64_t *first = order.mutable_data_ptr<int64_t>(), *stop = first + order.numel();
    std::iota(first, stop, 0);
    std::shuffle(first, stop, generator);
    arguments[2] = index.index_select(index_dim, order);
    arguments[3] = values.index_select(dim, order);
}

// Changes the arguments, which are on the host by now, so that the CPU's kernel gives what CUDA's might.
inline void imitate_cuda(const std::string& name, IValue* arguments) {
    bool is_deterministic = at::globalContext().deterministicAlgorithms();
    TORCH_CHECK(!(is_deterministic && NEVER_DETERMINISTIC.count(name)), name, " has no deterministic implementation");
    bool multiplies = PRODUCTS.count(name) || ADDED_PRODUCTS.count(name);
    bool sums = SCATTERS.count(name) || INDEXED_SUMS.count(name);
    if (!multiplies && !sums && !POOLS.count(name)) return;

    ScalarType type = arguments[0].toTensor().scalar_type();
    TORCH_CHECK(sums || !isIntegralType(type, /*includeBool=*/true), name, " is not implemented for integers on CUDA");
    if (multiplies && type == kFloat && at::globalContext().allowTF32CuBLAS()) {
        IValue* factors = arguments + ADDED_PRODUCTS.count(name);
        for (int side : {0, 1}) factors[side] = in_tf32(factors[side].toTensor());
    }
    if (sums && isFloatingType(type) && !is_deterministic) shuffle_terms(arguments, SCATTERS.count(name));
}
