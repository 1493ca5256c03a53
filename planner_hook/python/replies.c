/*
 * replies.c
 *	  Writing requests to Python, reading its replies, and remembering them.
 */
#include "postgres.h"

#include <math.h>

#include "utils/hsearch.h"
#include "utils/memutils.h"

#include "python/python.h"

/* Past this the cache starts afresh, which is cheaper than tracking use. */
#define CACHE_BYTES (1024 * 1024)

typedef struct CachedReply
{
	uint64		key;
	bytea	   *message;		/* NULL if there was nothing to add */
} CachedReply;

static MemoryContext cache_memory = NULL;
static HTAB *cache = NULL;

void
qs_request_begin(QsPlanning *planning, StringInfo request, QsRequestMessage header)
{
	header.milliseconds = qs_time_left(planning);
	header.max_predicates = qs_max_predicates;
	header.algorithm = qs_algorithm;
	initStringInfo(request);
	appendStringInfoSpaces(request, VARHDRSZ);
	qs_append_struct(request, header);
}

static void
require(bool sound)
{
	if (!sound)
		elog(ERROR, "the estimator's reply is malformed");
}

static const void *
take(StringInfo reply, int64 count, Size size)
{
	const char *start = reply->data + reply->cursor;

	require(count >= 0 && (uint64) count <= (reply->len - reply->cursor) / size);
	reply->cursor += count * size;
	return start;
}

static QsReply *
parse_reply(const bytea *message)
{
	StringInfoData bytes = {0};
	const QsReplyMessage *header;
	const char *algorithm;
	QsReply    *reply;

	if (message == NULL)
		return NULL;

	/* The copy is aligned, and outlives the cache. */
	bytes.len = VARSIZE(message) - VARHDRSZ;
	bytes.data = memcpy(palloc(bytes.len), VARDATA(message), bytes.len);
	header = take(&bytes, 1, sizeof(QsReplyMessage));
	require(header->factor_count >= 0 && header->factor_count <= bytes.len && header->matches <= 1);

	reply = palloc0(sizeof(QsReply));
	reply->matches = header->matches;
	reply->nfactors = header->factor_count;
	reply->factors = palloc(reply->nfactors * sizeof(QsFactor));
	for (int i = 0; i < reply->nfactors; i++)
	{
		QsFactor   *factor = &reply->factors[i];
		int64		nmasks = *(const int64 *) take(&bytes, 1, sizeof(int64));

		require(nmasks >= 0 && nmasks <= QS_MAX_FACTOR_MASKS);
		factor->nmasks = nmasks;
		factor->masks = take(&bytes, nmasks, sizeof(uint64));
		factor->numbers = take(&bytes, QS_BIT(nmasks), sizeof(double));
		for (uint64 j = 0; j < QS_BIT(nmasks); j++)
			require(isfinite(factor->numbers[j]) && factor->numbers[j] >= 0);
	}
	reply->figures = take(&bytes, header->figure_count, sizeof(double));
	reply->nfigures = header->figure_count;
	for (int i = 0; i < reply->nfigures; i++)
		require(isfinite(reply->figures[i]));
	algorithm = take(&bytes, QS_ALGORITHM_BYTES, 1);
	if (algorithm[0] != '\0')
		reply->algorithm = pnstrdup(algorithm, QS_ALGORITHM_BYTES);
	if (bytes.cursor < bytes.len)
		reply->details = pnstrdup(bytes.data + bytes.cursor, bytes.len - bytes.cursor);
	return reply;
}

/* The result is finite and above zero, so that it can be divided by. */
double
qs_reply_selectivity(const QsReply *reply, uint64 set)
{
	double		selectivity = 1;

	for (int i = 0; i < reply->nfactors; i++)
	{
		const QsFactor *factor = &reply->factors[i];
		int			index = 0;

		for (int j = 0; j < factor->nmasks; j++)
			if ((factor->masks[j] & ~set) == 0)
				index |= 1 << j;
		selectivity = Min(selectivity * factor->numbers[index], 1e100);
	}
	return Min(Max(selectivity, 1e-200), 1);
}

/* The memory goes when the next reply is kept. */
void
qs_forget_replies(void)
{
	cache = NULL;
}

bool
qs_cached_reply(QsPlanning *planning, uint64 cache_key, QsReply **reply)
{
	CachedReply *entry;

	if (planning->tracing || cache == NULL ||
		(entry = hash_search(cache, &cache_key, HASH_FIND, NULL)) == NULL)
		return false;

	qs_count(QS_CACHE_HIT, 1);
	*reply = parse_reply(entry->message);
	return true;
}

void
qs_cache_reply(QsPlanning *planning, uint64 cache_key, const bytea *message)
{
	bytea	   *copy = NULL;

	if (planning->tracing || planning->cut_short)
		return;

	if (cache_memory == NULL)
		cache_memory = AllocSetContextCreate(TopMemoryContext, "pg_quotsel replies",
											 0, ALLOCSET_SMALL_INITSIZE, 64 * 1024);
	if (cache == NULL || MemoryContextMemAllocated(cache_memory, true) > CACHE_BYTES)
	{
		HASHCTL		control = {.keysize = sizeof(uint64), .entrysize = sizeof(CachedReply)};

		cache = NULL;
		MemoryContextReset(cache_memory);
		control.hcxt = cache_memory;
		cache = hash_create("pg_quotsel reply index", 256, &control,
							HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	}

	if (message != NULL)
		copy = memcpy(MemoryContextAlloc(cache_memory, VARSIZE(message)), message, VARSIZE(message));
	((CachedReply *) hash_search(cache, &cache_key, HASH_ENTER, NULL))->message = copy;
}

/* Remember what was measured without Python, as if that had been its reply. */
void
qs_cache_figures(QsPlanning *planning, uint64 cache_key, const double *figures, int count)
{
	QsReplyMessage header = {.figure_count = count};
	char		no_algorithm[QS_ALGORITHM_BYTES] = "";
	StringInfoData message;

	initStringInfo(&message);
	appendStringInfoSpaces(&message, VARHDRSZ);
	qs_append_struct(&message, header);
	appendBinaryStringInfo(&message, (const char *) figures, count * sizeof(double));
	qs_append_struct(&message, no_algorithm);
	SET_VARSIZE(message.data, message.len);
	qs_cache_reply(planning, cache_key, (bytea *) message.data);
}

/* Return NULL if Python has nothing to add. */
QsReply *
qs_request_send(QsPlanning *planning, StringInfo request, uint64 cache_key)
{
	bytea	   *message;
	QsReply    *reply;

	SET_VARSIZE(request->data, request->len);
	qs_start_python_for(planning);
	message = qs_python_estimate((bytea *) request->data);
	if (planning->recording != NULL)
		qs_record_request(planning->recording, (bytea *) request->data, message);
	pfree(request->data);

	reply = parse_reply(message);

	/* Python leaves out what it has no time for. */
	(void) qs_has_time(planning);
	qs_cache_reply(planning, cache_key, message);
	return reply;
}
