/* The keys of rewards.pyx: a value's upper bits, then its cell in the window and its side of the
 * walls, in 12 bits. With no room for those, all its bits. It reads and writes whole vectors. */
#include <stdint.h>

RBL_KERNEL void RBL_FN(find_keys)(const double *values, ptrdiff_t n, int shift, double centre,
                                  double density, double reach, double low_wall, double high_wall,
                                  uint64_t *keys) {
    const double rounder = 0x1.8p52; /* adding it leaves the nearest integer in the low bits */
    const VEC zero = {0}, least = zero - reach - 1, most = zero + reach;
    const int64_t upper = (int64_t)(~(uint64_t)0 << shift);
    for (ptrdiff_t i = 0; i < n; i += LANES) {
        VEC value = AT(values + i) + 0.0, place = (value - centre) * density;
        MASK below = place < least, above = place > most;
        MASK inside = ~(below | above) & (MASK)place;
        place = (VEC)((below & (MASK)least) | (above & (MASK)most) | inside);
        VEC nearest = place + rounder;
        MASK slot = (MASK)nearest + (nearest - rounder > place);
        MASK tag = (slot & 1023) << 2 | ((value < low_wall) & 2) | ((value > high_wall) & 1);
        AT(keys + i) = shift < 12 ? value : (VEC)(((MASK)value & upper) | tag);
    }
}
