/*
 * request.c
 *	  Describing a scan to Python, with what the rows written since its synopsis show.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "scan/scan.h"

/* Rows of the synopsis to look up.  If all are gone, nine tenths of their kind probably are. */
#define PROBES 8

/* Add the recent rows, grouped by the predicates that they pass. */
static int
group_recent_rows(const QsScan *scan, QsRecentMessage *groups)
{
	const QsRecent *recent = scan->table->recent;
	int			ngroups = 0;

	for (int row = 0; row < recent->nrows; row++)
	{
		uint64		passed = qs_recent_row_passes(scan, row);
		int			i = 0;

		while (i < ngroups && (uint64) groups[i].conjunct != passed)
			i++;
		if (i == ngroups)
			groups[ngroups++] = (QsRecentMessage) {.conjunct = passed};
		groups[i].rows += recent->weights[row];
		groups[i].sampled++;
	}
	return ngroups;
}

/* Find the first sampled rows that pass, and return how many rows of the table are like them. */
static double
find_passing(const QsScan *scan, uint64 conjunct, int *rows, int *count)
{
	int			row = 0;

	for (*count = 0; row < scan->table->synopsis->uniform_rows && *count < PROBES; row++)
		if (qs_sampled_row_passes(scan, conjunct, row))
			rows[(*count)++] = row;
	return scan->table->synopsis_rows * *count / row;
}

/* Look up some of the synopsis's rows that pass, if enough were written to have removed many. */
static void
probe_survival(QsScan *scan, QsScanMessage *header)
{
	QsRecent   *recent = scan->table->recent;
	uint64		conjunct = qs_tested_predicates(scan);
	int			rows[PROBES];
	int			count;
	double		alike;

	if (!recent->writes.removals || !recent->same_file || scan->table->synopsis->tids == NULL ||
		conjunct == 0)
		return;

	/* Too few may pass them all.  Then the predicate that keeps the most rows is left out. */
	while (alike = find_passing(scan, conjunct, rows, &count), count < 2 && pg_popcount64(conjunct) > 1)
	{
		int			weakest = pg_rightmost_one_pos64(conjunct);

		for (int i = 0; i < scan->npredicates; i++)
			if ((conjunct & QS_BIT(i)) && qs_predicate_selectivity(scan, &scan->predicates[i]) >
				qs_predicate_selectivity(scan, &scan->predicates[weakest]))
				weakest = i;
		conjunct &= ~QS_BIT(weakest);
	}
	if (recent->writes.rows >= 0 && recent->writes.rows < alike / 4)
		return;

	for (int i = 0; i < count && qs_has_time(scan->level->planning); i++)
	{
		header->probed++;
		header->alive += qs_is_alive(scan->table, rows[i]);
	}
}

/* Does a predicate equate a column of the synopsis, if that is loaded, with an unknown value? */
bool
qs_has_unknown_value(QsScan *scan, const QsPredicate *predicate)
{
	return qs_equals_unknown(predicate) && scan->table->synopsis != NULL && (scan->readable || qs_allow_leakproof) &&
		qs_table_column(scan->table, ((Var *) predicate->operand)->varattno) != NULL;
}

void
qs_request_add_scan(StringInfo request, QsScan *scan, double selectivity, StringInfo facts)
{
	QsSynopsis *synopsis = scan->table->synopsis;
	QsRecent   *recent = scan->table->recent;
	QsRecording *recording = scan->level->planning->recording;
	QsRecentMessage *groups = NULL;
	QsScanMessage header = {
		.synopsis = synopsis != NULL ? (int64) (uintptr_t) synopsis->data : 0,
		.synopsis_size = synopsis != NULL ? synopsis->size : 0,
		.serial = synopsis != NULL ? synopsis->serial : 0,
		.predicate_count = scan->npredicates,
		.fact_count = facts->len / sizeof(QsFactMessage),
		.tuples = scan->tuples,
		.selectivity = selectivity,
		.lag = scan->table->lag,
		.survivors = -1,
	};
	int64		offset = 0;
	int			padding;

	Assert(scan->npredicates <= QS_MAX_BITS && facts->len % sizeof(QsFactMessage) == 0);
	if (recording != NULL)
	{
		qs_record_table(recording, scan->rte->relid);
		qs_record_table(recording, qs_top_scan(scan)->rte->relid);
		if (synopsis != NULL)
			qs_record_synopsis(recording, synopsis->serial, synopsis->data, synopsis->size);
	}

	if (header.synopsis != 0 && recent != NULL)
	{
		groups = palloc(recent->nrows * sizeof(QsRecentMessage));
		header.recent_count = group_recent_rows(scan, groups);
		header.survivors = recent->survivors;
		header.coarsest = recent->coarsest;
		header.unaccounted = recent->writes.rows < 0 ? scan->tuples :
			recent->total < 0.75 * recent->writes.rows ? recent->writes.rows - recent->total : 0;
		probe_survival(scan, &header);

		/* The synopsis need only describe the old rows, and does so as well as ever. */
		header.lag = 0;
	}
	for (int i = 0; i < scan->npredicates; i++)
		header.passes_size += scan->predicates[i].passes_size;
	padding = TYPEALIGN(sizeof(int64), header.passes_size) - header.passes_size;
	header.passes_size += padding;
	qs_append_struct(request, header);

	for (int i = 0; i < scan->npredicates; i++)
	{
		QsPredicate *predicate = &scan->predicates[i];
		QsPredicateMessage message = {
			predicate->attnum, predicate->located ? predicate->shape : QS_SHAPE_OTHER, offset
		};

		if (qs_has_unknown_value(scan, predicate))
		{
			message.attnum = ((Var *) predicate->operand)->varattno;
			message.kind = QS_SHAPE_UNKNOWN;
			message.values = qs_stored_values(scan->table, message.attnum);
		}

		/* Python takes the length of a predicate's bytes from the synopsis. */
		Assert((predicate->passes == NULL) == (predicate->attnum == QS_NOT_TESTED));
		Assert(predicate->passes == NULL || predicate->passes_size ==
			   (predicate->column != NULL ? predicate->column->about.nvalues + 1 : synopsis->nrows));
		qs_append_struct(request, message);
		offset += predicate->passes_size;
	}
	appendBinaryStringInfo(request, facts->data, facts->len);
	if (groups != NULL)
		appendBinaryStringInfo(request, (const char *) groups, header.recent_count * sizeof(QsRecentMessage));

	for (int i = 0; i < scan->npredicates; i++)
		if (scan->predicates[i].passes != NULL)
			appendBinaryStringInfo(request, (const char *) scan->predicates[i].passes,
								   scan->predicates[i].passes_size);
	appendStringInfoSpaces(request, padding);
	Assert((request->len - VARHDRSZ) % sizeof(int64) == 0);
}
