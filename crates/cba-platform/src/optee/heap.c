/* The structure differs between OP-TEE's versions, so only the kit's own header may say where its fields lie. */
#include <malloc.h>
#include <stdint.h>

#if !__has_include(<pta_stats.h>)
#define pta_stats_alloc malloc_stats
#endif

void cba_heap_use(uint32_t *used, uint32_t *peak)
{
    struct pta_stats_alloc statistics;

    malloc_get_stats(&statistics);
    *used = statistics.allocated;
    *peak = statistics.max_allocated;
}
