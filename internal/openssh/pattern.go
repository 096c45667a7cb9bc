package openssh

import "strings"

// Match reports whether a name matches a pattern with * and ?, in any letter case.
func Match(pattern, name string) bool {
	pattern, name = strings.ToLower(pattern), strings.ToLower(name)
	// After a mismatch, the last * takes one more byte. These are the positions in pattern and name to go back to.
	afterStar, resume := -1, 0
	p := 0
	for n := 0; n < len(name); {
		switch {
		case p < len(pattern) && pattern[p] == '*':
			p++
			afterStar, resume = p, n
		case p < len(pattern) && (pattern[p] == '?' || pattern[p] == name[n]):
			p, n = p+1, n+1
		case afterStar >= 0:
			resume++
			p, n = afterStar, resume
		default:
			return false
		}
	}
	return strings.Trim(pattern[p:], "*") == ""
}

// MatchList reports whether a name matches one of the patterns, and none of those that begin with "!".
func MatchList(patterns []string, name string) (found bool) {
	for _, pattern := range patterns {
		pattern, negated := strings.CutPrefix(pattern, "!")
		if !Match(pattern, name) {
			continue
		}
		if negated {
			return false
		}
		found = true
	}
	return found
}

// HasWildcard reports whether a pattern can match more than one name.
func HasWildcard(pattern string) bool { return strings.ContainsAny(pattern, "*?") }
