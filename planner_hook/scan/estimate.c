/*
 * estimate.c
 *	  Estimating one conjunction on one table: gather the facts, and ask Python.
 */
#include "postgres.h"

#include "scan/scan.h"

typedef struct Estimation
{
	QsScan	   *scan;
	List	   *rinfos;
} Estimation;

QsScan *
qs_make_scan(QsLevel *level, RelOptInfo *rel, QsTable *table)
{
	QsScan	   *scan = palloc0(sizeof(QsScan));

	scan->level = level;
	scan->rel = rel;
	scan->rte = level->root->simple_rte_array[rel->relid];
	scan->table = table;
	scan->tuples = rel->tuples;
	scan->outcome = QS_NOT_ENABLED;
	return scan;
}

/* Judge without the synopsis, since loading that starts Python. */
static bool
synopsis_could_help(const QsScan *scan)
{
	int			count = 0;

	for (int i = 0; i < scan->npredicates; i++)
		if (scan->predicates[i].durable)
			count += scan->predicates[i].familiar ? 1 : 2;
	return count >= 2 && scan->table->has_synopsis;
}

static bool
has_truth(const QsScan *scan)
{
	for (int i = 0; i < scan->npredicates; i++)
		if (scan->predicates[i].truth != NULL)
			return true;
	return false;
}

void
qs_request_add_scan(StringInfo request, QsScan *scan, double selectivity, StringInfo facts)
{
	QsSynopsis *synopsis = scan->table->synopsis;
	QsScanMessage header = {
		.synopsis = synopsis != NULL && synopsis->ncolumns > 0 ? synopsis->id : 0,
		.npredicates = scan->npredicates,
		.nfacts = facts->len / sizeof(QsFactMessage),
		.tuples = scan->tuples,
		.selectivity = selectivity,
		.lag = scan->table->lag,
	};
	int64		offset = 0;

	for (int i = 0; i < scan->npredicates; i++)
		header.truth_size += scan->predicates[i].truth_size;
	qs_append_struct(request, header);

	for (int i = 0; i < scan->npredicates; i++)
	{
		QsPredicate *predicate = &scan->predicates[i];
		QsPredicateMessage message = {predicate->attnum, predicate->shape, offset};

		qs_append_struct(request, message);
		offset += predicate->truth_size;
	}
	appendBinaryStringInfo(request, facts->data, facts->len);

	for (int i = 0; i < scan->npredicates; i++)
		if (scan->predicates[i].truth != NULL)
			appendBinaryStringInfo(request, (const char *) scan->predicates[i].truth,
								   scan->predicates[i].truth_size);
}

static QsReply *
ask_python(QsScan *scan, uint64 cache_key)
{
	QsPlanning *planning = scan->level->planning;
	StringInfoData facts;
	StringInfoData request;
	QsReply    *reply;
	bool		worthwhile;

	if (synopsis_could_help(scan))
		qs_evaluate(scan);

	initStringInfo(&facts);
	qs_joint_facts(scan, &facts);
	qs_counted_facts(scan, &facts);
	worthwhile = facts.len > 0 || has_truth(scan);
	if (!worthwhile && !planning->tracing)
	{
		qs_cache_reply(planning, cache_key, NULL);
		return NULL;
	}

	qs_single_facts(scan, &facts);
	qs_request_begin(&request, (QsRequestMessage) {
		.nmembers = 1,
			.wants_subsets = scan->rel->indexlist != NIL,
			.wants_details = planning->tracing,
	});
	qs_request_add_scan(&request, scan, scan->postgres_rows / Max(scan->tuples, 1), &facts);
	pfree(facts.data);

	reply = qs_request_send(planning, &request, cache_key);
	if (reply != NULL && !worthwhile)
		reply->nfactors = 0;
	return reply;
}

static void
estimate(void *arg)
{
	Estimation *estimation = arg;
	QsScan	   *scan = estimation->scan;
	QsPlanning *planning = scan->level->planning;

	if (!scan->analyzed)
		qs_analyze_clauses(scan, estimation->rinfos);
	if (scan->npredicates == 0)
	{
		scan->outcome = QS_NO_PREDICATES;
		return;
	}

	/* A partitioned table's rows are the sum of its partitions', unless a fact says otherwise. */
	if (scan->facts != NIL ||
		(!scan->rte->inh &&
		 (planning->tracing || synopsis_could_help(scan) || scan->table->facts != NIL ||
		  (scan->npredicates > 1 && scan->rel->statlist != NIL))))
	{
		uint64		cache_key = qs_mix(scan->cache_key, scan->rel->indexlist != NIL);

		if (!qs_cached_reply(planning, cache_key, &scan->reply))
			scan->reply = ask_python(scan, cache_key);
	}

	if (scan->reply != NULL && scan->reply->nfactors > 0)
	{
		scan->outcome = QS_CORRECTED;
		scan->method = qs_method_name();
		scan->selectivity = qs_reply_selectivity(scan->reply, qs_all_predicates(scan));
	}
	else if (!scan->readable && scan->table->has_synopsis)
		scan->outcome = QS_NOT_PERMITTED;
	else if (scan->table->synopsis != NULL && scan->table->synopsis->ncolumns == 0)
		scan->outcome = QS_SYNOPSIS_UNUSABLE;
	else
		scan->outcome = planning->cut_short ? QS_OUT_OF_TIME : QS_NOTHING_TO_ADD;
}

/* Like qs_attempt(), but start again if a predicate fails on a sampled value. */
char *
qs_attempt_on_samples(QsPlanning *planning, QsScan **scans, int nscans, QsWork work, void *arg)
{
	for (;;)
	{
		char	   *error = qs_attempt(planning, work, arg);
		bool		again = false;

		for (int i = 0; error != NULL && i < nscans; i++)
			if (scans[i] != NULL && scans[i]->evaluating)
			{
				scans[i]->evaluating = false;
				again = true;
			}
		if (!again)
			return error;
		qs_count(QS_PREDICATE_FAILED, 1);
	}
}

/* Set the outcome of a scan on an enabled table, and its selectivity if that is corrected. */
void
qs_estimate_scan(QsScan *scan, List *rinfos)
{
	QsPlanning *planning = scan->level->planning;
	Estimation	estimation = {scan, rinfos};

	if (rinfos == NIL)
	{
		scan->outcome = QS_NO_PREDICATES;
		scan->analyzed = scan->readable = true;
		scan->cache_key = scan->table->generation;
	}
	else if (qs_time_left(planning) <= 0)
		scan->outcome = QS_OUT_OF_TIME;
	else if ((scan->error = qs_attempt_on_samples(planning, &scan, 1, estimate, &estimation)) != NULL)
		scan->outcome = QS_FAILED;
}

/* Return the selectivity of some of a corrected scan's predicates. */
double
qs_scan_selectivity(QsScan *scan, uint64 conjunct)
{
	double		selectivity = 1;

	if (conjunct == qs_all_predicates(scan))
		return scan->selectivity;

	if (scan->reply != NULL && scan->reply->nfactors > 0)
		selectivity = qs_reply_selectivity(scan->reply, conjunct);
	else
		for (int i = 0; i < scan->npredicates; i++)
			if (conjunct & QS_BIT(i))
				selectivity *= qs_predicate_selectivity(scan, &scan->predicates[i]);
	return Max(selectivity, scan->selectivity);
}
