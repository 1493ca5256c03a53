/*
 * key.c
 *	  A hash of a clause that is the same however the query spelt it.
 *
 * Keys are stored with facts, so they use only what pg_upgrade keeps: column
 * numbers, type OIDs and names.  Any change here needs a new QS_KEY_FORMAT.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_namespace.h"
#include "catalog/pg_operator.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/datum.h"
#include "utils/lsyscache.h"
#include "utils/numeric.h"
#include "utils/syscache.h"

#include "clauses/clauses.h"

typedef struct KeyContext
{
	const uint64 *labels;
	bool		storable;
	uint64		state;			/* of the node whose children are being walked */
} KeyContext;

static uint64 node_key(Node *node, KeyContext *context);

static uint64
mix_bytes(uint64 state, const void *bytes, Size size)
{
	return hash_bytes_extended(bytes, size, state);
}

static uint64
mix_name(uint64 state, const char *name)
{
	return name != NULL ? mix_bytes(state, name, strlen(name)) : state;
}

/* Anyone can name an operator "=" in a schema of their own. */
static uint64
mix_operator(uint64 state, Oid operator)
{
	HeapTuple	row = SearchSysCache1(OPEROID, ObjectIdGetDatum(operator));
	Form_pg_operator form;

	if (!HeapTupleIsValid(row))
		return state;
	form = (Form_pg_operator) GETSTRUCT(row);
	state = mix_name(state, NameStr(form->oprname));
	if (form->oprnamespace != PG_CATALOG_NAMESPACE)
		state = mix_name(state, get_namespace_name(form->oprnamespace));
	ReleaseSysCache(row);
	return state;
}

static uint64
value_key(Datum value, Oid type, int length, bool by_value)
{
	double		number;
	struct varlena *bytes;

	switch (type)
	{
		case INT2OID:
			return qs_mix(INT8OID, (int64) DatumGetInt16(value));
		case INT4OID:
			return qs_mix(INT8OID, (int64) DatumGetInt32(value));
		case INT8OID:
			return qs_mix(INT8OID, DatumGetInt64(value));
		case FLOAT4OID:
		case FLOAT8OID:
			number = type == FLOAT4OID ? DatumGetFloat4(value) : DatumGetFloat8(value);
			return mix_bytes(FLOAT8OID, &number, sizeof(number));
		case NUMERICOID:
			return mix_name(NUMERICOID, numeric_normalize(DatumGetNumeric(value)));
		case VARCHAROID:
			type = TEXTOID;
			break;
	}

	/* The bits of a Datum beyond its type's width are arbitrary. */
	if (by_value)
		return qs_mix(type, length < 8 ? value & (QS_BIT(8 * length) - 1) : value);
	if (length != -1)
		return mix_bytes(type, DatumGetPointer(value), datumGetSize(value, false, length));
	bytes = PG_DETOAST_DATUM_PACKED(value);
	return mix_bytes(type, VARDATA_ANY(bytes), VARSIZE_ANY_EXHDR(bytes));
}

/* The list of an IN has no order. */
static uint64
list_key(Node *list, KeyContext *context)
{
	ArrayType  *array;
	Datum	   *values;
	bool	   *nulls;
	int			count;
	int16		length;
	bool		by_value;
	char		alignment;
	uint64		sum = 0;

	if (!IsA(list, Const) || ((Const *) list)->constisnull)
		return node_key(list, context);

	array = DatumGetArrayTypeP(((Const *) list)->constvalue);
	get_typlenbyvalalign(ARR_ELEMTYPE(array), &length, &by_value, &alignment);
	deconstruct_array(array, ARR_ELEMTYPE(array), length, by_value, alignment,
					  &values, &nulls, &count);
	for (int i = 0; i < count; i++)
		sum += nulls[i] ? 1 : value_key(values[i], ARR_ELEMTYPE(array), length, by_value);
	return sum;
}

/* A collation's OID does not outlive an upgrade. */
static uint64
mix_collation(uint64 state, Oid collation)
{
	return OidIsValid(collation) ? mix_name(state, get_collation_name(collation)) : state;
}

/* Of "a < b" and "b > a", take whichever has the lower hash. */
static uint64
operator_key(OpExpr *operation, KeyContext *context)
{
	uint64		seed = mix_collation(1, operation->inputcollid);
	uint64		left = node_key(linitial(operation->args), context);
	uint64		key = qs_mix(mix_operator(seed, operation->opno), left);
	uint64		right;
	Oid			commutator;

	if (list_length(operation->args) == 1)
		return key;

	right = node_key(lsecond(operation->args), context);
	key = qs_mix(key, right);
	commutator = get_commutator(operation->opno);
	if (OidIsValid(commutator) && !IsA(operation, NullIfExpr))
	{
		uint64		commuted = qs_mix(qs_mix(mix_operator(seed, commutator), right), left);

		key = Min(key, commuted);
	}
	return key;
}

static uint64
function_key(FuncExpr *call, KeyContext *context)
{
	uint64		key = mix_name(2, get_namespace_name(get_func_namespace(call->funcid)));

	if (func_volatile(call->funcid) == PROVOLATILE_VOLATILE)
		context->storable = false;
	return mix_collation(mix_name(key, get_func_name(call->funcid)), call->inputcollid);
}

/* Hash what a node is, apart from its children.  Return false for other nodes. */
static bool
own_key(Node *node, KeyContext *context, uint64 *key)
{
	switch (nodeTag(node))
	{
		case T_FuncExpr:
			*key = function_key((FuncExpr *) node, context);
			return true;
		case T_NullTest:
			*key = qs_mix(3, ((NullTest *) node)->nulltesttype * 2 + ((NullTest *) node)->argisrow);
			return true;
		case T_BooleanTest:
			*key = qs_mix(4, ((BooleanTest *) node)->booltesttype);
			return true;
		case T_MinMaxExpr:
			*key = qs_mix(5, ((MinMaxExpr *) node)->op);
			return true;
		case T_FieldSelect:
			*key = qs_mix(6, ((FieldSelect *) node)->fieldnum);
			return true;
		case T_CoerceViaIO:
		case T_ArrayCoerceExpr:
			*key = qs_mix(7, exprType(node));
			return true;
		case T_SubscriptingRef:
			*key = qs_mix(8, list_length(((SubscriptingRef *) node)->reflowerindexpr));
			return true;
		case T_CoalesceExpr:
			*key = 9;
			return true;
		case T_CaseExpr:
			*key = 10;
			return true;
		case T_CaseTestExpr:
			*key = 11;
			return true;
		case T_ArrayExpr:
			*key = 12;
			return true;
		case T_RowExpr:
			*key = 13;
			return true;
		case T_List:
			*key = 14;
			return true;
		case T_RowCompareExpr:
			*key = mix_operator(15, linitial_oid(((RowCompareExpr *) node)->opnos));
			return true;
		default:
			return false;
	}
}

static bool
mix_child(Node *child, KeyContext *context)
{
	uint64		state = context->state;
	uint64		key = node_key(child, context);

	context->state = qs_mix(state, key);
	return false;
}

static uint64
node_key(Node *node, KeyContext *context)
{
	uint64		key = 0;

	check_stack_depth();
	node = qs_strip_relabel(node);
	if (node == NULL)
		return 0;

	if (IsA(node, Var) && ((Var *) node)->varlevelsup == 0)
	{
		Var		   *var = (Var *) node;

		key = qs_mix(qs_mix(16, var->varattno), var->vartype);
		context->storable &= var->varattno > 0;
		return context->labels != NULL ? qs_mix(key, context->labels[var->varno]) : key;
	}
	if (IsA(node, Const))
	{
		Const	   *constant = (Const *) node;

		return constant->constisnull ? 17 :
			value_key(constant->constvalue, constant->consttype, constant->constlen,
					  constant->constbyval);
	}
	if (IsA(node, OpExpr) || IsA(node, DistinctExpr) || IsA(node, NullIfExpr))
	{
		context->storable &= op_volatile(((OpExpr *) node)->opno) != PROVOLATILE_VOLATILE;

		/* NULLIF has the operator "=", but returns its first argument.  Format 1 gave it 20. */
		return qs_mix(IsA(node, OpExpr) ? 18 : IsA(node, DistinctExpr) ? 19 : 26,
					  operator_key((OpExpr *) node, context));
	}
	if (IsA(node, ScalarArrayOpExpr))
	{
		ScalarArrayOpExpr *test = (ScalarArrayOpExpr *) node;

		context->storable &= op_volatile(test->opno) != PROVOLATILE_VOLATILE;
		key = mix_collation(mix_operator(21 + test->useOr, test->opno), test->inputcollid);
		key = qs_mix(key, node_key(linitial(test->args), context));
		return qs_mix(key, list_key(lsecond(test->args), context));
	}
	if (IsA(node, BoolExpr))
	{
		ListCell   *cell;

		foreach(cell, ((BoolExpr *) node)->args)
			key += node_key(lfirst(cell), context);
		return qs_mix(23 + ((BoolExpr *) node)->boolop, key);
	}
	if (own_key(node, context, &key))
	{
		context->state = key;
		expression_tree_walker(node, mix_child, context);
		return context->state;
	}

	/* A parameter, a subquery or a rarity: good enough for this connection's cache. */
	context->storable = false;
	return mix_name(0, nodeToString(node));
}

/*
 * labels tells tables apart by range table index; it is NULL for a clause on
 * one table.  *storable says whether the key means the same in any query.
 */
uint64
qs_clause_key(Node *clause, const uint64 *labels, bool *storable)
{
	KeyContext	context = {.labels = labels, .storable = true};
	uint64		key = node_key(clause, &context);

	*storable = context.storable;
	return key;
}
