/*
 * ranks.c
 *	  Collecting a sampled column's values, and ranking them in its own order.
 *
 * Python builds synopses from ranks and hashes, so it never needs to know a
 * type.  Each value is kept once, so only distinct ones take memory and are sorted.
 */
#include "postgres.h"

#include "access/detoast.h"
#include "access/tupmacs.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/sortsupport.h"
#include "utils/typcache.h"

#include "upkeep/upkeep.h"

/* Codes that are not ranks; pg_quotsel/synopsis/sample.py knows them too. */
#define CODE_NULL (-1)
#define CODE_TOO_WIDE (-2)

/* What a distinct value takes besides its bytes, at the peak of either C or Python. */
#define VALUE_OVERHEAD 48

typedef struct Entry
{
	Datum		value;
	int32		number;			/* in the order of arrival */
	uint32		hash:31;
	uint32		status:1;
} Entry;

struct QsRanker
{
	FormData_pg_attribute attribute;
	TypeCacheEntry *type;
	struct distinct_hash *entries;
	int32	   *codes;			/* by row: an entry's number, until it is ranked */
	SortSupportData order;
};

static inline uint32
hash_image(const QsRanker *ranker, Datum value)
{
	if (ranker->attribute.attbyval)
		return (((uint64) value ^ (uint64) value >> 32) * UINT64CONST(0x9E3779B97F4A7C15)) >> 33;
	return datum_image_hash(value, false, ranker->attribute.attlen) >> 1;
}

static inline bool
same_image(const QsRanker *ranker, Datum one, Datum other)
{
	return ranker->attribute.attbyval ? one == other : datum_image_eq(one, other, false, ranker->attribute.attlen);
}

#define SH_PREFIX distinct
#define SH_ELEMENT_TYPE Entry
#define SH_KEY_TYPE Datum
#define SH_KEY value
#define SH_HASH_KEY(table, key) hash_image((table)->private_data, key)
#define SH_EQUAL(table, a, b) same_image((table)->private_data, a, b)
#define SH_STORE_HASH
#define SH_GET_HASH(table, entry) (entry)->hash
#define SH_SCOPE static inline
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

/* Return NULL if the column cannot be ranked. */
QsRanker *
qs_make_ranker(Form_pg_attribute attribute, int most_rows)
{
	QsRanker   *ranker = palloc0(sizeof(QsRanker));

	if (attribute->attisdropped || attribute->attlen == -2 || attribute->attlen > QS_MAX_WIDTH ||
		qs_is_virtual(attribute))
		return NULL;
	memcpy(&ranker->attribute, attribute, ATTRIBUTE_FIXED_PART_SIZE);
	ranker->type = lookup_type_cache(attribute->atttypid,
									 TYPECACHE_LT_OPR | TYPECACHE_HASH_OPFAMILY | TYPECACHE_HASH_PROC_FINFO);
	if (!OidIsValid(ranker->type->lt_opr))
		return NULL;
	ranker->entries = distinct_create(CurrentMemoryContext, 64, ranker);
	ranker->codes = palloc(most_rows * sizeof(int32));
	return ranker;
}

/* Keep a row's value, and return how many more bytes the build will need for it. */
Size
qs_keep_value(QsRanker *ranker, int row, Datum value, bool isnull)
{
	Form_pg_attribute attribute = &ranker->attribute;
	Datum		plain = value;
	Entry	   *entry;
	bool		found;

	if (isnull || (attribute->attlen == -1 && toast_raw_datum_size(value) > QS_MAX_WIDTH))
	{
		ranker->codes[row] = isnull ? CODE_NULL : CODE_TOO_WIDE;
		return 0;
	}

	if (attribute->attlen == -1)
		plain = PointerGetDatum(PG_DETOAST_DATUM_PACKED(value));
	entry = distinct_insert(ranker->entries, plain, &found);
	if (!found)
	{
		entry->number = ranker->entries->members - 1;
		entry->value = attribute->attlen == -1 ? PointerGetDatum(PG_DETOAST_DATUM_COPY(plain)) :
			datumCopy(plain, attribute->attbyval, attribute->attlen);
	}
	if (plain != value)
		pfree(DatumGetPointer(plain));
	ranker->codes[row] = entry->number;

	/* On their way to Python the bytes are in two places at a time. */
	return found ? 0 : VALUE_OVERHEAD + 2 * datumGetSize(entry->value, attribute->attbyval, attribute->attlen);
}

typedef struct Sorted
{
	Datum		key;			/* the value, or its abbreviation */
	Datum		value;
	int32		number;
} Sorted;

static inline int
compare_sorted(const Sorted *a, const Sorted *b, SortSupport order)
{
	int			sign = order->comparator == ssup_datum_unsigned_cmp ? (a->key > b->key) - (a->key < b->key) :
		ApplySortComparator(a->key, false, b->key, false, order);

	return sign != 0 || order->abbrev_converter == NULL ? sign :
		ApplySortAbbrevFullComparator(a->value, false, b->value, false, order);
}

#define ST_SORT sort_values
#define ST_ELEMENT_TYPE Sorted
#define ST_COMPARE(a, b, order) compare_sorted(a, b, order)
#define ST_COMPARE_ARG_TYPE SortSupportData
#define ST_CHECK_FOR_INTERRUPTS
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

static Sorted *
sorted_values(QsRanker *ranker, int count)
{
	SortSupport order = &ranker->order;
	Sorted	   *sorted = palloc(count * sizeof(Sorted));
	distinct_iterator entries;
	Entry	   *entry;

	order->ssup_cxt = CurrentMemoryContext;
	order->ssup_collation = ranker->attribute.attcollation;
	order->abbreviate = true;
	PrepareSortSupportFromOrderingOp(ranker->type->lt_opr, order);

	/* Rising keys arrive in order, which the sort notices. */
	distinct_start_iterate(ranker->entries, &entries);
	while ((entry = distinct_iterate(ranker->entries, &entries)) != NULL)
		sorted[entry->number] = (Sorted) {entry->value, entry->value, entry->number};
	for (int i = 0; i < count && order->abbrev_converter != NULL; i++)
		sorted[i].key = order->abbrev_converter(sorted[i].value, order);
	distinct_destroy(ranker->entries);
	sort_values(sorted, count, order);
	return sorted;
}

/* Append a value as store/synopsis.c expects it, and return its size. */
static int32
pack_value(StringInfo packed, Form_pg_attribute attribute, Datum value)
{
	int32		size = datumGetSize(value, attribute->attbyval, attribute->attlen);
	Datum		space = 0;

	if (attribute->attbyval)
		store_att_byval(&space, value, size);
	appendBinaryStringInfo(packed, attribute->attbyval ? (char *) &space : DatumGetPointer(value), size);
	return size;
}

/* Rank the values, and fill in the column's row of quotsel._sample().  This may be called once. */
void
qs_rank(QsRanker *ranker, int nrows, Datum *row)
{
	Form_pg_attribute attribute = &ranker->attribute;
	bool		hashable = OidIsValid(ranker->type->hash_proc_finfo.fn_oid);
	int			count = ranker->entries->members;
	Sorted	   *sorted = sorted_values(ranker, count);
	int32	   *ranks = palloc(count * sizeof(int32));
	uint32	   *hashes = palloc0(count * sizeof(uint32));
	int32	   *sizes = palloc(count * sizeof(int32));
	int			distinct = 0;
	StringInfoData packed;

	initStringInfo(&packed);
	appendStringInfoSpaces(&packed, VARHDRSZ);
	for (int i = 0; i < count; i++)
	{
		Datum		value = sorted[i].value;

		/* Values with other bytes may still be equal, as 1.0 and 1.00 are. */
		CHECK_FOR_INTERRUPTS();
		if (i == 0 || compare_sorted(&sorted[i - 1], &sorted[i], &ranker->order) != 0)
		{
			if (hashable)
				hashes[distinct] = DatumGetUInt32(FunctionCall1Coll(&ranker->type->hash_proc_finfo,
																	attribute->attcollation, value));
			sizes[distinct++] = pack_value(&packed, attribute, value);
		}
		ranks[sorted[i].number] = distinct - 1;
	}
	for (int i = 0; i < nrows; i++)
		if (ranker->codes[i] >= 0)
			ranker->codes[i] = ranks[ranker->codes[i]];
	SET_VARSIZE(packed.data, packed.len);

	row[QS_SAMPLE_ATTNUM] = Int16GetDatum(attribute->attnum);
	row[QS_SAMPLE_TYPE] = ObjectIdGetDatum(attribute->atttypid);
	row[QS_SAMPLE_TYPMOD] = Int32GetDatum(attribute->atttypmod);
	row[QS_SAMPLE_COLLATION] = ObjectIdGetDatum(attribute->attcollation);
	row[QS_SAMPLE_HASH_FAMILY] = ObjectIdGetDatum(hashable ? ranker->type->hash_opf : InvalidOid);
	row[QS_SAMPLE_CODES] = qs_bytea(ranker->codes, nrows * sizeof(int32));
	row[QS_SAMPLE_HASHES] = qs_bytea(hashes, distinct * sizeof(uint32));
	row[QS_SAMPLE_SIZES] = qs_bytea(sizes, distinct * sizeof(int32));
	row[QS_SAMPLE_PACKED] = PointerGetDatum(packed.data);
}
