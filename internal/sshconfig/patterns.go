package sshconfig

import (
	"path"
	"regexp"
	"strings"
)

// plainPattern has nothing that needs quotes, or that ssh would take for an option.
// A host with any other name is left to `hwagent proxy`, which asks ssh each time.
var plainPattern = regexp.MustCompile(`^[\pL\pN_*?.][\pL\pM\pN_*?.:+-]*$`)

func hasWildcard(pattern string) bool { return fixedEnd(pattern) != pattern }

// fixedEnd returns what follows the last wildcard.
func fixedEnd(pattern string) string {
	return pattern[max(strings.LastIndexByte(pattern, '*'), strings.LastIndexByte(pattern, '?'))+1:]
}

// matches reports whether a name fits a plain pattern.
func matches(pattern, name string) bool {
	if !strings.HasSuffix(name, fixedEnd(pattern)) { // as for most, which is quick to see
		return false
	}
	matched, _ := path.Match(pattern, name)
	return matched
}

var fillWildcards = strings.NewReplacer("*", "___", "?", "_")

// sample returns a name that fits a pattern, and that nobody is likely to have given a host.
func sample(pattern string) string { return fillWildcards.Replace(pattern) }

// AnyNodeOf returns a name for which only what applies to all of a cluster applies.
func AnyNodeOf(cluster string) string { return sample("*." + cluster) }

// intersect returns a pattern whose names all fit both a and b, if there are such names.
// For "git*" and "*.example.com" that is "git*.example.com".
func intersect(a, b string) (string, bool) {
	switch {
	case !hasWildcard(a):
		return a, matches(b, a)
	case !hasWildcard(b):
		return b, matches(a, b)
	}
	endA, endB := fixedEnd(a), fixedEnd(b)
	if !strings.HasSuffix(endA, endB) && !strings.HasSuffix(endB, endA) {
		return "", false
	}
	return make(deadEnds).intersect([]rune(a), []rune(b))
}

// deadEnds has the lengths of the remainders that are known to share no name.
type deadEnds map[[2]int]bool

func (dead deadEnds) intersect(a, b []rune) (string, bool) {
	if len(a) == 0 && len(b) == 0 {
		return "", true
	}
	if dead[[2]int{len(a), len(b)}] {
		return "", false
	}
	for _, step := range firstSteps(a, b) {
		if rest, ok := dead.intersect(a[step.a:], b[step.b:]); ok {
			return strings.ReplaceAll(step.shared+rest, "**", "*"), true
		}
	}
	dead[[2]int{len(a), len(b)}] = true
	return "", false
}

// A step is one way for two patterns to begin alike, with how much of each it uses up.
type step struct {
	shared string
	a, b   int
}

func firstSteps(a, b []rune) []step {
	x, y := string(a[:min(1, len(a))]), string(b[:min(1, len(b))])
	switch {
	case x == "*" && y == "*":
		return []step{{"*", 1, 0}, {"*", 0, 1}}
	case x == "*":
		return []step{{"", 1, 0}, {y, 0, 1}}[:1+min(1, len(b))]
	case y == "*":
		return []step{{"", 0, 1}, {x, 1, 0}}[:1+min(1, len(a))]
	case x == "" || y == "":
		return nil
	case x == y || y == "?":
		return []step{{x, 1, 1}}
	case x == "?":
		return []step{{y, 1, 1}}
	}
	return nil
}
