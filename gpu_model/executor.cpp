// Executes decoded PTX on the CPU, a warp at a time, and counts what it asks of a GPU. See executor.py.
//
// A register is a row of 32 lanes of 32 bits, or two rows for 64 bits. Predicates are 0 or 1. Literals, parameters and
// special registers are rows too, so every operand is the number of a row.

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <map>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <vector>

namespace {

using u8 = uint8_t;
using u16 = uint16_t;
using u32 = uint32_t;
using u64 = uint64_t;
using s32 = int32_t;
using s64 = int64_t;

constexpr u32 ALL = ~0u;
constexpr u32 POISON = 0x7FF7DEAD;  // NaN as either float type, and far out of bounds as an index.
constexpr int SECTOR = 32;

#define LANES(lane) for (int lane = 0; lane < 32; lane++)
#define ACTIVE(lane, mask) for (u32 rest = mask, lane; rest && (lane = std::countr_zero(rest), true); rest &= rest - 1)

struct Block;
struct Warp;
struct Instruction;
using Handler = void (*)(Block&, Warp&, const Instruction&, u32 mask);

// executor.py declares the same enumerations and structures.
enum Kind { PLAIN, COLLECTIVE, BRANCH, BARRIER, EXIT };
enum Special { THREAD, LANE, BLOCK_X, BLOCK_Y, BLOCK_Z };

struct Instruction {
    Handler handler;
    s64 offset;  // Added to an address, or a branch's target.
    s32 kind, guard, negated, latency, slots, outputs, inputs, out[4], in[5];
};

struct Counts {
    u64 executed, load_sectors, store_sectors, atomic_sectors, atomic_lanes, collisions, l1_passes, l2_sectors;
};

struct Job {
    const Instruction* code;
    const u32* literals;  // A value for each of the first rows.
    const u64* buffers;   // Pairs of start and size.
    Counts* counts;       // For each instruction.
    s64 literal_count, rows, buffer_count, grid_x, grid_y, grid_z, warps, shared_bytes, reverse, ulps, miss_clocks;
    s64 distinct_sectors, hottest_sector, longest_block, block_clocks, failed_at;
    char failure[256];
};

struct alignas(64) Row {
    u32 lane[32];
};

// Lanes of one warp that are at the same instruction.
struct Path {
    s64 next;
    u32 mask;
    bool waiting;
};

struct Warp {
    std::vector<Row> rows;
    std::vector<Path> paths;
    std::vector<s64> ready;  // The clock at which each row's value arrives.
    s64 clock, last_start, slots;

    u32* operator[](s32 row) { return rows[row].lane; }
};

struct Sector {
    u32 reader, atomics;  // The last block to read it, counting from one.
    bool written;
};

struct Buffer {
    u64 start, size;
    std::vector<Sector> sectors;
};

struct Block {
    Job& job;
    std::vector<Buffer> buffers;
    std::vector<u32> shared;
    std::vector<u64> shared_seen;  // The last access that touched each word.
    u64 access = 0;
    u32 number = 0;
    bool missed = false;

    Counts& counts(const Instruction& in) { return job.counts[&in - job.code]; }
};

// Registers

template <class T>
T get(const u32* row, int lane) {
    if constexpr (sizeof(T) == 8) return std::bit_cast<T>(row[lane] | u64(row[lane + 32]) << 32);
    else if constexpr (sizeof(T) == 4) return std::bit_cast<T>(row[lane]);
    else return T(row[lane]);
}

template <class T>
void put(u32* row, int lane, T value) {
    if constexpr (sizeof(T) == 8)
        row[lane] = std::bit_cast<u64>(value), row[lane + 32] = std::bit_cast<u64>(value) >> 32;
    else if constexpr (sizeof(T) == 4) row[lane] = std::bit_cast<u32>(value);
    else row[lane] = value;
}

template <class T>
void commit(u32* row, const u32* values, u32 mask) {
    constexpr int words = sizeof(T) == 8 ? 64 : 32;
    if (mask == ALL) std::memcpy(row, values, 4 * words);
    else
        for (int i = 0; i < words; i++) row[i] = mask >> (i & 31) & 1 ? values[i] : row[i];
}

u32 lanes_set(const u32* row) {
    u32 mask = 0;
    LANES(lane) mask |= (row[lane] & 1) << lane;
    return mask;
}

// Arithmetic

int ulps;

// An approximate unit's answer: the same for the same input, and exact where the true value is a float.
float approximate(double exact) {
    float value = exact;
    if (!ulps || value == exact || !std::isnormal(value)) return value;
    u32 bits = std::bit_cast<u32>(value);
    return std::bit_cast<float>(bits + (bits * 0x9E3779B1u >> 16) % (2 * ulps + 1) - ulps);
}

float approximate_quotient(float a, float b) {
    if (!ulps || !std::isnormal(b)) return a / b;
    int exponent;
    double reciprocal = approximate(1.0 / std::frexp(b, &exponent));
    return std::ldexp(a * reciprocal, -exponent);
}

template <class T>
T flush(T value) {
    if constexpr (std::is_same_v<T, float>) return std::abs(value) < 0x1p-126f ? std::copysign(0.0f, value) : value;
    else return value;
}

template <class T>
T least(T a, T b) {
    return a != a ? b : b != b ? a : a == b ? (std::signbit(a) ? a : b) : std::min(a, b);
}

template <class T>
T saturate(double value) {
    using limits = std::numeric_limits<T>;
    if (value != value) return sizeof(T) == 8 ? T(1ull << 63) : 0;
    return value <= limits::min() ? limits::min() : value >= double(limits::max()) ? limits::max() : T(value);
}

template <class T>
T extract_bits(T a, u32 start, u32 length) {
    constexpr u32 bits = 8 * sizeof(T);
    if (!length) return 0;
    if (start >= bits) return std::is_signed_v<T> ? a >> (bits - 1) : 0;
    length = std::min(length, bits - start);
    return T(a << (bits - start - length)) >> (bits - length);
}

u32 permute_bytes(u32 a, u32 b, u32 selectors) {
    u32 result = 0;
    for (int i = 0; i < 4; i++, selectors >>= 4) {
        u8 byte = (a | u64(b) << 32) >> 8 * (selectors & 7);
        result |= u32(selectors & 8 ? u8(int8_t(byte) >> 7) : byte) << 8 * i;
    }
    return result;
}

// Two floats in each operand.
template <class F>
struct InPairs {
    u64 operator()(u64 a, u64 b, u64 c) const {
        auto half = [&](int shift) {
            auto of = [&](u64 pair) { return std::bit_cast<float>(u32(pair >> shift)); };
            return u64(std::bit_cast<u32>(F{}(of(a), of(b), of(c)))) << shift;
        };
        return half(0) | half(32);
    }
};

template <class D, class A, class B, class C, class F, bool FLUSH = false>
void elementwise(Block&, Warp& warp, const Instruction& in, u32 mask) {
    const u32 *a = warp[in.in[0]], *b = warp[in.in[1]], *c = warp[in.in[2]];
    auto tidy = [](auto value) { return FLUSH ? flush(value) : value; };
    u32 result[64];
    LANES(i) put(result, i, tidy(D(F{}(tidy(get<A>(a, i)), tidy(get<B>(b, i)), tidy(get<C>(c, i))))));
    commit<D>(warp[in.out[0]], result, mask);
}

// Across lanes

template <class F>
void shuffle(Block& block, Warp& warp, const Instruction& in, u32 mask) {
    u32 result[32];
    LANES(lane) {
        s32 step = warp[in.in[1]][lane] & 31, limits = warp[in.in[2]][lane], segment = limits >> 8 & 31;
        s32 source = F{}(lane, step, segment, (lane & segment) | (limits & 31 & ~segment));
        result[lane] = mask >> source & 1 ? warp[in.in[0]][source] : POISON;
    }
    commit<u32>(warp[in.out[0]], result, mask);
    block.counts(in).l1_passes++;
}

template <class T, class F>
void reduce(Block&, Warp& warp, const Instruction& in, u32 mask) {
    u32 result[32], members = 0;
    T total = 0;
    ACTIVE(lane, mask) {
        if (u32 own = warp[in.in[1]][lane] & mask; own != members) {
            members = own, total = get<T>(warp[in.in[0]], std::countr_zero(own));
            ACTIVE(other, own & (own - 1)) total = F{}(total, get<T>(warp[in.in[0]], other), 0);
        }
        result[lane] = total;
    }
    commit<u32>(warp[in.out[0]], result, mask);
}

void ballot(Block&, Warp& warp, const Instruction& in, u32 mask) {
    u32 votes = lanes_set(warp[in.in[0]]) & mask;
    ACTIVE(lane, mask) warp[in.out[0]][lane] = votes & warp[in.in[1]][lane];
}

// Memory

enum Use { LOAD, STORE, ATOMIC };

[[noreturn]] void refuse(const std::string& what, int lane) {
    throw std::runtime_error(what + " in lane " + std::to_string(lane));
}

// How often the most frequent address occurs among some lanes.
u32 most_repeats(u8* const* at, u32 lanes) {
    u32 most = 0;
    while (lanes) {
        u32 same = 0;
        ACTIVE(lane, lanes) same |= u32(at[lane] == at[std::countr_zero(lanes)]) << lane;
        most = std::max<u32>(most, std::popcount(same)), lanes &= ~same;
    }
    return most;
}

// Each lane's address, checked and counted. Sectors count from a buffer's start, which a GPU aligns.
struct Global {
    static void locate(Block& block, Warp& warp, const Instruction& in, u32 mask, u64 bytes, Use use, u8** at) {
        Sector* sectors[32];
        u32 users[32], count = 0;
        Buffer* buffer = &block.buffers[0];
        ACTIVE(lane, mask) {
            u64 address = get<u64>(warp[in.in[0]], lane) + in.offset;
            auto holds = [&](const Buffer& b) {
                return address - b.start < b.size && address - b.start + bytes <= b.size;
            };
            if (!holds(*buffer)) {
                auto found = std::ranges::find_if(block.buffers, holds);
                if (found == block.buffers.end()) refuse("address outside the arguments", lane);
                buffer = &*found;
            }
            if (address & (bytes - 1)) refuse("misaligned address", lane);
            Sector* sector = &buffer->sectors[(address - buffer->start) / SECTOR];
            int index = count - 1;
            while (index >= 0 && sectors[index] != sector) index--;
            if (index < 0) index = count++, sectors[index] = sector, users[index] = 0;
            users[index] |= 1u << lane, at[lane] = reinterpret_cast<u8*>(address);
        }
        Counts& counts = block.counts(in);
        counts.l1_passes += (count + 3) / 4;
        (use == LOAD ? counts.load_sectors : use == STORE ? counts.store_sectors : counts.atomic_sectors) += count;
        if (use == ATOMIC) counts.atomic_lanes += std::popcount(mask);
        for (u32 i = 0; i < count; i++) {
            Sector& sector = *sectors[i];
            u32 trips = use == ATOMIC ? most_repeats(at, users[i]) : use == STORE || sector.reader != block.number;
            counts.l2_sectors += trips, block.missed |= trips && use != STORE;
            if (use == ATOMIC) counts.collisions += trips - 1, sector.atomics += trips;
            if (use != STORE) sector.reader = block.number;
            if (use != LOAD) sector.written = true;
        }
    }
};

// A pass serves one word of each bank to any number of lanes; an atomic pass serves it to one.
struct Shared {
    static void locate(Block& block, Warp& warp, const Instruction& in, u32 mask, u64 bytes, Use use, u8** at) {
        u8 words[32] = {};
        u64 access = ++block.access;
        ACTIVE(lane, mask) {
            u64 address = u32(warp[in.in[0]][lane] + in.offset);
            if (address + bytes > u64(block.job.shared_bytes)) refuse("address outside shared memory", lane);
            if (address & (bytes - 1)) refuse("misaligned address", lane);
            words[address / 4 % 32] += use == ATOMIC || block.shared_seen[address / 4] != access;
            block.shared_seen[address / 4] = access, at[lane] = reinterpret_cast<u8*>(block.shared.data()) + address;
        }
        block.counts(in).l1_passes += std::ranges::max(words);
    }
};

template <class Space, class T>
void load(Block& block, Warp& warp, const Instruction& in, u32 mask) {
    u8* at[32];
    Space::locate(block, warp, in, mask, sizeof(T) * in.outputs, LOAD, at);
    for (int i = 0; i < in.outputs; i++) {
        u32* row = warp[in.out[i]];
        ACTIVE(lane, mask) put(row, lane, reinterpret_cast<T*>(at[lane])[i]);
    }
}

template <class Space, class T>
void store(Block& block, Warp& warp, const Instruction& in, u32 mask) {
    u8* at[32];
    Space::locate(block, warp, in, mask, sizeof(T) * (in.inputs - 1), STORE, at);
    for (int i = 1; i < in.inputs; i++)
        ACTIVE(lane, mask) reinterpret_cast<T*>(at[lane])[i - 1] = get<T>(warp[in.in[i]], lane);
}

// In global memory, a float's atomic sum flushes subnormal values.
template <class Space, class T, class F>
void atomic(Block& block, Warp& warp, const Instruction& in, u32 mask) {
    u8* at[32];
    Space::locate(block, warp, in, mask, sizeof(T), ATOMIC, at);
    auto tidy = [](T value) { return std::is_same_v<Space, Global> ? flush(value) : value; };
    ACTIVE(lane, mask) {
        T &target = *reinterpret_cast<T*>(at[lane]), before = target;
        target = tidy(F{}(tidy(before), tidy(get<T>(warp[in.in[1]], lane)), 0));
        if (in.outputs) put(warp[in.out[0]], lane, before);
    }
}

// Each eight lanes point to the rows of one matrix of 8 by 4 words, and each lane moves one word of it.
template <Use use>
void move_matrices(Block& block, Warp& warp, const Instruction& in, u32) {
    u8* at[32];
    int count = use == LOAD ? in.outputs : in.inputs - 1;
    for (int i = 0; i < count; i++) Shared::locate(block, warp, in, 0xFFu << 8 * i, 16, use, at);
    for (int i = 0; i < count; i++) {
        LANES(lane) {
            u32& word = reinterpret_cast<u32*>(at[8 * i + lane / 4])[lane % 4];
            if (use == LOAD) warp[in.out[i]][lane] = word;
            else word = warp[in.in[i + 1]][lane];
        }
    }
}

// The instruction set, by the names that executor.py gives

std::map<std::string, Handler> handlers;

#define FUNCTION(...) \
    decltype([]([[maybe_unused]] auto a, [[maybe_unused]] auto b, [[maybe_unused]] auto c) { return __VA_ARGS__; })
#define MIXED(name, D, A, B, C, ...) handlers[name] = elementwise<D, A, B, C, FUNCTION(__VA_ARGS__)>
#define SAME(name, ...) MIXED(name + type, T, T, T, T, __VA_ARGS__)
#define TEST(name, ...) MIXED("setp." name + type, u32, T, T, T, __VA_ARGS__)
#define FLOAT(name, D, A, ...)            \
    MIXED(name, D, A, A, A, __VA_ARGS__), \
        handlers[name + std::string(".ftz")] = elementwise<D, A, A, A, FUNCTION(__VA_ARGS__), true>

template <class T, class F>
void add_combining(const std::string& name) {
    handlers["atom.global." + name] = atomic<Global, T, F>, handlers["atom.shared." + name] = atomic<Shared, T, F>;
    if constexpr (std::is_integral_v<T> && sizeof(T) == 4) handlers["redux." + name] = reduce<T, F>;
}

template <class T>
void add_storage(const std::string& type) {
    handlers["ld.global" + type] = load<Global, T>, handlers["ld.shared" + type] = load<Shared, T>;
    handlers["st.global" + type] = store<Global, T>, handlers["st.shared" + type] = store<Shared, T>;
    MIXED("cvt.u16" + type, u16, T, T, T, a), MIXED("cvt.s16" + type, int16_t, T, T, T, a);
    MIXED("cvt.u32" + type, u32, T, T, T, a), MIXED("cvt.s32" + type, s32, T, T, T, a);
    MIXED("cvt.u64" + type, u64, T, T, T, a), MIXED("cvt.s64" + type, s64, T, T, T, a);
    MIXED("cvt.f32" + type, float, T, T, T, a);
}

template <class T, class Wide>
void add_integer(const std::string& type) {
    constexpr u32 bits = 8 * sizeof(T);
    constexpr bool is_signed = std::is_signed_v<T>;
    add_storage<T>(type);
    SAME("mov", a), SAME("add", a + b), SAME("sub", a - b), SAME("min", std::min(a, b)), SAME("max", std::max(a, b));
    SAME("mul.lo", a * b), SAME("mad.lo", a * b + c), SAME("mul.hi", Wide(a) * b >> bits);
    SAME("div", !b ? T(-1) : is_signed && b == T(-1) ? T(-a) : T(a / b));
    SAME("rem", !b ? T(-1) : is_signed && b == T(-1) ? T(0) : T(a % b));
    TEST("eq", a == b), TEST("ne", a != b), TEST("lt", a < b), TEST("le", a <= b), TEST("gt", a > b),
        TEST("ge", a >= b);
    MIXED("selp" + type, T, T, T, u32, c ? a : b);
    MIXED("shr" + type, T, T, u32, u32, b < bits ? a >> b : is_signed ? a >> (bits - 1) : 0);
    FLOAT("cvt.rzi" + type + ".f32", T, float, saturate<T>(a));
    if constexpr (bits < 64) {
        MIXED("mul.wide" + type, Wide, T, T, T, Wide(a) * b),
            MIXED("mad.wide" + type, Wide, T, T, Wide, Wide(a) * b + c);
    }
    if constexpr (bits > 16) {
        MIXED("bfe" + type, T, T, u32, u32, extract_bits(a, b & 255, c & 255));
        add_combining<T, FUNCTION(a + b)>("add" + type);
        add_combining<T, FUNCTION(std::min(a, b))>("min" + type),
            add_combining<T, FUNCTION(std::max(a, b))>("max" + type);
    }
    if constexpr (is_signed) {
        SAME("neg", -a), SAME("abs", a < 0 ? -a : a);
    } else {
        SAME("and", a & b), SAME("or", a | b), SAME("xor", a ^ b), SAME("not", ~a);
        MIXED("shl" + type, T, T, u32, u32, b < bits ? a << b : 0);
        MIXED("popc" + type, u32, T, T, T, std::popcount(a)), MIXED("clz" + type, u32, T, T, T, std::countl_zero(a));
    }
}

void add_floats() {
    using T = float;
    auto both = [](const char* name) { return name + std::string(".f32"); };
#define UNIFORM(name, ...) FLOAT(both(name), T, T, __VA_ARGS__)
#define COMPARE(name, ...) FLOAT(both("setp." name), u32, T, __VA_ARGS__)
    UNIFORM("add", a + b), UNIFORM("sub", a - b), UNIFORM("mul", a * b), UNIFORM("fma", std::fma(a, b, c));
    UNIFORM("div", a / b), UNIFORM("rcp", 1 / a), UNIFORM("sqrt", std::sqrt(a)), UNIFORM("neg", -a),
        UNIFORM("abs", std::abs(a));
    UNIFORM("min", least(a, b)), UNIFORM("min.NaN", a != a || b != b ? NAN : least(a, b));
    UNIFORM("max", -least(-a, -b)), UNIFORM("max.NaN", a != a || b != b ? NAN : -least(-a, -b));
    UNIFORM("cvt.rmi.f32", std::floor(a)), UNIFORM("cvt.rpi.f32", std::ceil(a));
    UNIFORM("cvt.rzi.f32", std::trunc(a)), UNIFORM("cvt.rni.f32", std::nearbyint(a));
    UNIFORM("div.full", approximate_quotient(a, b)), UNIFORM("rcp.approx", approximate(1.0 / a));
    UNIFORM("div.approx", std::abs(b) > 0x1p126f ? a * 0 : approximate_quotient(a, b));
    UNIFORM("sqrt.approx", approximate(std::sqrt(double(a)))),
        UNIFORM("rsqrt.approx", approximate(1 / std::sqrt(double(a))));
    UNIFORM("ex2.approx", approximate(std::exp2(double(a)))), UNIFORM("lg2.approx", approximate(std::log2(double(a))));
    COMPARE("eq", a == b), COMPARE("ne", a < b || a > b), COMPARE("equ", !(a < b || a > b)), COMPARE("neu", a != b);
    COMPARE("lt", a < b), COMPARE("le", a <= b), COMPARE("ltu", !(a >= b)), COMPARE("leu", !(a > b));
    COMPARE("gt", a > b), COMPARE("ge", a >= b), COMPARE("gtu", !(a <= b)), COMPARE("geu", !(a < b));
    COMPARE("num", a == a && b == b), COMPARE("nan", a != a || b != b);
    add_combining<T, FUNCTION(a + b)>("add.f32");
#define PAIRED(name, ...) handlers[name ".f32x2"] = elementwise<u64, u64, u64, u64, InPairs<FUNCTION(__VA_ARGS__)>>
    PAIRED("add", a + b), PAIRED("sub", a - b), PAIRED("mul", a * b), PAIRED("fma", std::fma(a, b, c));
}

void add_handlers() {
    add_storage<u8>(".u8"), add_storage<int8_t>(".s8"), add_floats();
    add_integer<u16, u32>(".u16"), add_integer<u32, u64>(".u32"), add_integer<u64, unsigned __int128>(".u64");
    add_integer<int16_t, s32>(".s16"), add_integer<s32, s64>(".s32"), add_integer<s64, __int128>(".s64");
    MIXED("not.pred", u32, u32, u32, u32, !a), MIXED("prmt.u32", u32, u32, u32, u32, permute_bytes(a, b, c));
    MIXED("pack.u32", u32, u16, u16, u16, a | u32(b) << 16), MIXED("pack.u64", u64, u32, u32, u32, a | u64(b) << 32);
    MIXED("half.u32", u16, u32, u32, u32, a >> b), MIXED("half.u64", u32, u64, u32, u32, a >> b);
    MIXED("add.s16x2", u32, u32, u32, u32, u16(a + b) | ((a >> 16) + (b >> 16)) << 16);
    MIXED("shf.l.wrap.u32", u32, u32, u32, u32, (a | u64(b) << 32) << (c & 31) >> 32);
    MIXED("shf.r.wrap.u32", u32, u32, u32, u32, (a | u64(b) << 32) >> (c & 31));
#define SHUFFLE(mode, source, test)                                                                                    \
    handlers["shfl." mode ".u32"] = shuffle<decltype([](s32 lane, s32 step, [[maybe_unused]] s32 segment, s32 bound) { \
        return (source)test bound ? (source) : lane;                                                                   \
    })>
    SHUFFLE("up", lane - step, >=), SHUFFLE("down", lane + step, <=), SHUFFLE("bfly", lane ^ step, <=);
    SHUFFLE("idx", (lane & segment) | (step & ~segment), <=);
    handlers["vote.ballot.u32"] = ballot;
    handlers["ldmatrix.m8n8.shared.u16"] = move_matrices<LOAD>;
    handlers["stmatrix.m8n8.shared.u16"] = move_matrices<STORE>;
}

// Scheduling

// Between two branches or barriers, instructions start as soon as their operands arrive, and take their issue slots.
void keep_time(Block& block, Warp& warp, const Instruction& in) {
    s64 start = std::max(warp.clock, in.guard < 0 ? 0 : warp.ready[in.guard]);
    for (int i = 0; i < in.inputs; i++) start = std::max(start, warp.ready[in.in[i]]);
    for (int i = 0; i < in.outputs; i++)
        warp.ready[in.out[i]] = start + (block.missed ? block.job.miss_clocks : in.latency);
    warp.last_start = std::max(warp.last_start, start), warp.slots += in.slots, block.missed = false;
    if (in.kind >= BRANCH) warp.clock = std::max(warp.clock + warp.slots, warp.last_start + in.latency), warp.slots = 0;
}

// Runs a warp to its next barrier, or its end. Of diverged lanes the hindmost go first, so that they meet the others.
void advance(Block& block, Warp& warp) {
    std::vector<Path>& paths = warp.paths;
    while (!paths.empty()) {
        for (size_t i = paths.size(); i--;) {
            auto twin = std::ranges::find(paths, paths[i].next, &Path::next);
            if (twin != paths.begin() + i) twin->mask |= paths[i].mask, paths.erase(paths.begin() + i);
        }
        Path& path = *std::ranges::min_element(paths, {}, [](const Path& p) { return std::pair(p.waiting, p.next); });
        bool alone = paths.size() == 1;
        if (path.waiting && !alone) throw std::runtime_error("lanes wait at different barriers or shuffles");
        do {
            const Instruction& in = block.job.code[block.job.failed_at = path.next];
            if ((path.waiting = !alone && (in.kind == COLLECTIVE || in.kind == BARRIER))) break;
            u32 mask = in.guard < 0 ? path.mask : path.mask & (lanes_set(warp[in.guard]) ^ (in.negated ? ALL : 0));
            if (in.handler && mask) in.handler(block, warp, in, mask);
            block.counts(in).executed++, path.next++, keep_time(block, warp, in);
            if (in.kind < BRANCH || !mask) continue;
            if (in.kind == BARRIER) return;
            if (in.kind == BRANCH && mask == path.mask) {
                path.next = in.offset;
                continue;
            }
            path.mask &= ~mask;
            if (in.kind == BRANCH) paths.push_back({in.offset, mask, false});
            std::erase_if(paths, [](const Path& p) { return !p.mask; });
            break;
        } while (alone);
    }
}

// Gives the block's clocks.
s64 run_block(Block& block, std::vector<Warp>& warps, s64 index) {
    const Job& job = block.job;
    std::ranges::fill(block.shared, POISON);
    for (Warp& warp : warps) {
        std::fill_n(warp[BLOCK_X], 32, index % job.grid_x),
            std::fill_n(warp[BLOCK_Y], 32, index / job.grid_x % job.grid_y);
        std::fill_n(warp[BLOCK_Z], 32, index / job.grid_x / job.grid_y), std::ranges::fill(warp.ready, 0);
        warp.paths = {{0, ALL, false}}, warp.clock = warp.last_start = warp.slots = 0;
    }
    s64 clock = 0;
    while (std::ranges::any_of(warps, [](const Warp& warp) { return !warp.paths.empty(); })) {
        for (Warp& warp : warps) warp.clock = clock, advance(block, warp);
        clock = std::ranges::max_element(warps, {}, &Warp::clock)->clock;
    }
    return clock;
}

void run_grid(Job& job) {
    size_t words = (job.shared_bytes + 3) / 4;
    Block block{job, {{}}, std::vector<u32>(words), std::vector<u64>(words)};
    for (const u64* at = job.buffers; at < job.buffers + 2 * job.buffer_count; at += 2) {
        block.buffers.push_back({at[0], at[1], std::vector<Sector>(at[1] / SECTOR + 1)});
    }
    auto in_turn = [&](s64 index, s64 count) { return job.reverse ? count - 1 - index : index; };
    std::vector<Warp> warps(job.warps);
    for (s64 i = 0; i < job.warps; i++) {
        Warp& warp = warps[in_turn(i, job.warps)];
        warp.rows.resize(job.rows), warp.ready.resize(job.rows);
        for (s64 row = 0; row < job.rows; row++)
            std::fill_n(warp[row], 32, row < job.literal_count ? job.literals[row] : POISON);
        LANES(lane) warp[THREAD][lane] = 32 * i + lane, warp[LANE][lane] = lane;
    }
    for (s64 count = job.grid_x * job.grid_y * job.grid_z; block.number < count;) {
        s64 clocks = run_block(block, warps, in_turn(block.number++, count));
        job.longest_block = std::max(job.longest_block, clocks), job.block_clocks += clocks;
    }
    for (const Buffer& buffer : block.buffers) {
        for (const Sector& sector : buffer.sectors) {
            job.distinct_sectors += (sector.reader > 0) + sector.written;
            job.hottest_sector = std::max<s64>(job.hottest_sector, sector.atomics);
        }
    }
}

}  // namespace

extern "C" Handler find_handler(const char* name) {
    if (handlers.empty()) add_handlers();
    auto found = handlers.find(name);
    return found == handlers.end() ? nullptr : found->second;
}

extern "C" bool run(Job* job) {
    try {
        ulps = job->ulps, run_grid(*job);
        return true;
    } catch (const std::exception& error) {
        std::strncpy(job->failure, error.what(), sizeof job->failure - 1);
        return false;
    }
}
