/*
 * protocol.h
 *	  The messages between the hook and Python.
 *
 * pg_quotsel/estimator/messages.py is the other half.  Every field is a multiple
 * of eight bytes, so no struct has padding.  Messages are never stored, but the
 * library stays loaded across an installation, so QS_PROTOCOL guards against a
 * mix.
 */
#ifndef QS_PROTOCOL_H
#define QS_PROTOCOL_H

#define QS_PROTOCOL 5

/* A conjunct is a bit mask over predicates, and a join one over members. */
#define QS_MAX_BITS 60

/*
 * A predicate's truth has a byte for each value in a column's dictionary (NULL
 * is last) or, if it reads several columns, for each sampled row.  A byte below
 * QS_TRUE counts the predicate's constants that fall just before that value.
 */
#define QS_TRUE 255
#define QS_MAX_IN_GAP 127

typedef enum QsShape
{
	QS_SHAPE_POINTS,			/* =, IN, IS NULL or a boolean column */
	QS_SHAPE_RANGE,
	QS_SHAPE_OTHER,
	QS_SHAPE_UNKNOWN = 4,		/* in a message: a column equals a value that is not known */
} QsShape;

typedef enum QsSource
{
	QS_SOURCE_COLUMN,
	QS_SOURCE_EXPRESSION,
	QS_SOURCE_ROUGH,			/* statistics, through a formula that only approximates */
	QS_SOURCE_GUESS,			/* PostgreSQL had no statistics */
	QS_SOURCE_MCV,
	QS_SOURCE_DEPENDENCIES,
	QS_SOURCE_NDISTINCT,
	QS_SOURCE_FETCHED,			/* rows read from the table, for a column that the synopsis lacks */
	QS_SOURCE_AT_LEAST,			/* a stored count of a narrower conjunct */
	QS_SOURCE_LEARNT,
	QS_SOURCE_DECLARED,
} QsSource;

#define QS_TRUTH_BY_ROW 0
#define QS_NO_TRUTH (-1)

/* A scan: this header, its predicates, its facts, its recent rows, then the truth bytes. */
typedef struct QsScanMessage
{
	int64		synopsis;		/* the address of its data, or 0 */
	int64		serial;			/* see QsSynopsis */
	int64		npredicates;
	int64		nfacts;
	int64		nrecent;
	int64		truth_size;
	double		tuples;
	double		selectivity;	/* the best estimate so far of all its predicates */
	double		lag;			/* see QsTable */
	double		survivors;		/* see QsRecent; negative if no row is newer */
	double		coarsest;		/* likewise */
	double		unaccounted;	/* rows written that the sample does not stand for */
	double		probed;			/* rows of the synopsis that pass, and were looked up */
	double		alive;			/* those of them that are still there */
} QsScanMessage;

/* The rows newer than the synopsis that pass just these predicates, of those with a truth. */
typedef struct QsRecentMessage
{
	int64		conjunct;
	double		rows;
	double		sampled;		/* the rows that stand for them */
} QsRecentMessage;

typedef struct QsPredicateMessage
{
	int64		attnum;			/* or QS_TRUTH_BY_ROW, or QS_NO_TRUTH */
	int64		shape;
	int64		truth_offset;
	double		values;			/* of its column, as for a key */
} QsPredicateMessage;

typedef struct QsFactMessage
{
	int64		conjunct;
	int64		source;
	double		selectivity;
	double		counted;		/* MCV: selectivity of the matching items; fetched: the rows */
	double		unlisted;		/* MCV: share of rows that no item covers */
	double		age;			/* stored: share of its lifetime gone by */
	double		lag;			/* stored: see QsStoredFact */
} QsFactMessage;

/*
 * A request: this header, its keys, and a scan for each member of the join.  One
 * for a number of groups goes on with its distinct counts, bounds and parts.
 */
typedef struct QsRequestMessage
{
	int64		nmembers;
	int64		nkeys;			/* 0 for a single scan */
	int64		nparts;
	int64		ncounts;
	int64		nbounds;
	int64		nunknown;		/* a single scan's predicates of QS_SHAPE_UNKNOWN */
	int64		max_predicates;
	int64		algorithm;
	int64		wants_subsets;	/* otherwise only the whole conjunct matters */
	int64		wants_details;
	int64		wants_matches;	/* share of member 0's rows with a match in member 1 */
	double		milliseconds;	/* what is left of the time limit */
	double		rows;			/* that are grouped */
} QsRequestMessage;

/* A column that the query equates with the others of its class. */
typedef struct QsKeyMessage
{
	int64		class;
	int64		member;
	int64		attnum;
	int64		unique;			/* bits of the classes that cover a unique index */
	double		values;			/* distinct ones, or 0 if no number was stored */

	/* Rows whose keys are beyond the last that some synopsis of the class has. */
	double		new_beyond;		/* of those newer than this table's synopsis */
	double		new_beyond_passing;
	double		old_beyond;		/* as a share of its sample */
	double		old_beyond_passing; /* as a share of the sampled rows that pass */
} QsKeyMessage;

/* A column or expression to group by.  An expression's hash for each uniform row follows it. */
typedef struct QsPartMessage
{
	int64		member;
	int64		attnum;			/* 0 for an expression */
	double		values;			/* as for a key */
} QsPartMessage;

/* What a statistics object says of some parts. */
typedef struct QsDistinctMessage
{
	int64		member;
	int64		parts;
	double		combinations;
} QsDistinctMessage;

/* Asks for the share of groups in which a sum is above a bound.  A count sums ones. */
typedef struct QsBoundMessage
{
	double		bound;
	double		mean;			/* these three of the values that are summed */
	double		variance;
	double		least;
} QsBoundMessage;

/*
 * A reply: this header, the factors, the figures, the name of the algorithm
 * that repaired the facts, if any, and then details as JSON.  The
 * figures are a number of groups and a share for each bound.  A factor is a count
 * k, k masks and 2^k numbers.  The selectivity of a set is the product over the
 * factors of the number whose index has bit i set if mask i is within the set.
 */
typedef struct QsReplyMessage
{
	int64		nfactors;
	int64		nfigures;
	double		matches;		/* negative if unknown */
} QsReplyMessage;

#define QS_ALGORITHM_BYTES 32
#define QS_MAX_FACTOR_MASKS 16

/* What _load_synopsis returns: this header, and a message for each column.  Offsets are into the data. */
typedef struct QsSynopsisMessage
{
	int64		ncolumns;
	int64		nrows;
	int64		uniform_rows;	/* the first rows, which are a uniform sample */
	int64		tids_offset;	/* 0 if it has none */
} QsSynopsisMessage;

typedef struct QsColumnMessage
{
	int64		attnum;
	int64		type;
	int64		typmod;
	int64		collation;
	int64		hash_family;	/* 0 if it cannot be a join key */
	int64		nvalues;
	int64		has_nulls;
	int64		values_size;
	int64		values_offset;
	int64		codes_offset;
} QsColumnMessage;

#endif							/* QS_PROTOCOL_H */
