package engine

import (
	"errors"
	"fmt"

	"github.com/prometheus/prometheus/promql/parser"
)

// longestRange, in milliseconds, keeps the difference of any two of a query's times within an int64.
const longestRange = 1 << 62

var errRangeTooLong = errors.New("the query's start and end are too far apart")

// maxTokens bounds the depth of a syntax tree. Everything that walks one is
// recursive, and a stack overflow ends the process.
const maxTokens = 50_000

// checkTokens runs before the parser, which reports a query that cannot be lexed.
func checkTokens(query string) error {
	if len(query) <= maxTokens {
		return nil
	}
	lexer := parser.Lex(query)
	var item parser.Item
	for range maxTokens + 1 {
		if lexer.NextItem(&item); item.Typ == parser.EOF || item.Typ == parser.ERROR {
			return nil
		}
	}
	return fmt.Errorf("the query has more than %d names, values, operators and brackets", maxTokens)
}

// BoundedParser is a parser that refuses what checkTokens does, for the routes that parse a query without evaluating it.
type BoundedParser struct{ parser.Parser }

// ParseExpr implements parser.Parser.
func (p BoundedParser) ParseExpr(query string) (parser.Expr, error) {
	if err := checkTokens(query); err != nil {
		return nil, err
	}
	return p.Parser.ParseExpr(query)
}

// checkSteps refuses a query whose steps alone would take more memory than the
// sample limit stands for. Prometheus's engine allocates as much as a point for
// each step of a subquery, before it reads anything and without counting it.
func (e *Engine) checkSteps(stmt *parser.EvalStmt) error {
	extent := float64(stmt.End.UnixMilli()) - float64(stmt.Start.UnixMilli())
	if extent > longestRange {
		return errRangeTooLong
	}
	steps := extent/float64(max(stmt.Interval.Milliseconds(), 1)) + e.subquerySteps(stmt.Expr, extent)
	if steps > float64(max(e.opts.MaxSamples, maxSteps)) {
		return fmt.Errorf("the query and its subqueries have about %.0f steps, so %w", steps, errTooManySamples)
	}
	return nil
}

// subquerySteps is the most steps that nested subqueries have together, when
// node is evaluated over extent milliseconds. Floats cannot overflow.
func (e *Engine) subquerySteps(node parser.Node, extent float64) float64 {
	var own, inner float64
	switch node := node.(type) {
	case *parser.StepInvariantExpr:
		extent = 0
	case *parser.SubqueryExpr:
		step := node.Step.Milliseconds()
		if node.Step == 0 {
			step = e.opts.NoStepSubqueryIntervalFn(node.Range.Milliseconds())
		}
		extent += float64(node.Range.Milliseconds())
		own = extent / float64(max(step, 1))
	}
	for child := range parser.ChildrenIter(node) {
		inner = max(inner, e.subquerySteps(child, extent))
	}
	return own + inner
}
