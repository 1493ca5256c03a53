/*
 * costly.c
 *	  Finding where the matches lie of predicates that are too dear to test on a whole sample.
 *
 * They are tried on the rows at the front of the walk, until it is plain whether
 * matches come there as often as the planner expects.  If they do, that takes a
 * small share of the calls that the query itself will make.
 */
#include "postgres.h"

#include <math.h>

#include "access/table.h"
#include "access/tableam.h"
#include "storage/bufmgr.h"
#include "utils/rel.h"

#include "positions/positions.h"

/* Where so many matches are expected, none comes once in twenty times. */
#define EXPECTED 3
#define MOST_ROWS 1000

/* A row of the sample, or a new one. */
typedef struct Stop
{
	double		place;
	int			row;
	bool		is_recent;
} Stop;

typedef struct Trial
{
	const QsQuestion *question;
	const QsWalk *walk;
	uint64		untested;
	double		milliseconds;
	double		place;
} Trial;

#define ST_SORT sort_stops
#define ST_ELEMENT_TYPE Stop
#define ST_COMPARE(a, b) ((a)->place != (b)->place ? ((a)->place > (b)->place ? 1 : -1) : (a)->row - (b)->row)
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

/* Return the rows that pass the tested predicates, in the walk's order. */
static Stop *
stops_of(const QsWalk *walk, int *count)
{
	QsScan	   *scan = walk->scan;
	QsRecent   *recent = scan->table->recent;
	uint64		tested = qs_tested_predicates(scan);
	Stop	   *stops = palloc((walk->nrows + (recent != NULL ? recent->nrows : 0)) * sizeof(Stop));
	double		weight = 0;

	*count = 0;
	for (int i = 0; i < walk->nrows; i++)
		if (qs_sampled_row_passes(scan, tested, walk->rows[i]))
			stops[(*count)++] = (Stop) {walk->places[i], walk->rows[i]};

	/* New rows are sampled more densely, and are thinned to stand for as many as an old one. */
	for (int row = 0; recent != NULL && row < recent->nrows; row++)
	{
		if (qs_recent_row_passes(scan, row) != tested ||
			(weight += recent->weights[row]) * scan->table->synopsis->uniform_rows < scan->table->synopsis_rows)
			continue;
		stops[(*count)++] = (Stop) {qs_place_of_recent_row(walk, row), row, true};
		weight = 0;
	}
	sort_stops(stops, *count);
	return stops;
}

static double
share_passing(QsScan *scan, uint64 conjunct)
{
	double		share = 1;

	if (scan->outcome == QS_CORRECTED)
		return qs_scan_selectivity(scan, qs_all_predicates(scan)) / qs_scan_selectivity(scan, qs_all_predicates(scan) & ~conjunct);
	for (int i = 0; i < scan->npredicates; i++)
		if (conjunct & QS_BIT(i))
			share *= qs_predicate_selectivity(scan, &scan->predicates[i]);
	return share;
}

static void
try_front(Trial *trial, Relation heap, QsRowTest *test, double share)
{
	const QsQuestion *question = trial->question;
	QsTable    *table = question->scan->table;
	BlockNumber pages = RelationGetNumberOfBlocks(heap);
	QsStopwatch start = qs_start_stopwatch();

	/* Matches that are k times rarer make the walk k times dearer, and an index on them k times cheaper. */
	double		enough = Min(EXPECTED * Max(sqrt(question->advantage), 2) / share, MOST_ROWS);
	int			count;
	Stop	   *stops = stops_of(trial->walk, &count);
	double		first_place = 0;
	int			first = 0;
	int			tried = 0;
	int			matches = 0;

	for (int i = 0; i < count && matches < EXPECTED && (tried < enough || tried < first + first / 4); i++)
	{
		HeapTuple	row;

		if (i % 8 == 7 && qs_read_stopwatch(start) > trial->milliseconds)
			break;
		row = stops[i].is_recent ? table->recent->rows[stops[i].row] : qs_fetch_row(heap, pages, &table->synopsis->tids[stops[i].row]);
		tried += row != NULL;
		if (row == NULL || !qs_row_passes(test, row) || matches++ > 0)
			continue;
		first = tried;
		first_place = stops[i].place;
		if (tried * share <= EXPECTED)
		{
			trial->place = 0;
			return;
		}
	}
	if (matches == EXPECTED && tried <= first + first / 4)
		trial->place = first_place;
	else if (matches > 0)
		trial->place = Min(question->wanted / question->rows * share * tried / matches, 1);
	else
		trial->place = qs_unknown_place(question, tried * share);
}

static void
try_predicates(void *arg)
{
	Trial	   *trial = arg;
	QsScan	   *scan = trial->question->scan;
	Relation	heap = table_open(scan->rte->relid, NoLock);
	uint64		chosen = qs_runnable_predicates(scan);
	QsRowTest  *test = qs_make_row_test(scan, heap, &chosen);
	double		share = share_passing(scan, chosen & trial->untested);

	if ((chosen & trial->untested) == 0)
		trial->place = 0;
	else if (share * MOST_ROWS >= EXPECTED && heap->rd_tableam == GetHeapamTableAmRoutine())
		try_front(trial, heap, test, share);
	table_close(heap, NoLock);
}

/* Return the place of the last wanted row by the predicates that the synopsis has not been asked about. */
double
qs_place_of_untested(const QsQuestion *question, const QsWalk *walk)
{
	QsScan	   *scan = question->scan;
	QsTable    *table = scan->table;
	Trial		trial = {question, walk, qs_runnable_predicates(scan) & ~qs_tested_predicates(scan) & ~question->bounds};

	/* A walk that costs little more than the cheapest way to all the rows has little to lose. */
	if (trial.untested == 0 || question->advantage <= 0)
		return 0;
	trial.place = qs_unknown_place(question, 0);
	trial.milliseconds = Min(qs_allowance(scan, NIL, 0), qs_time_left(scan->level->planning) / 2) / 2;
	if (walk->nrows > 0 && table->synopsis->tids != NULL && (table->recent == NULL || table->recent->same_file))
		qs_run_on_rows(scan, try_predicates, &trial);
	return trial.place;
}
