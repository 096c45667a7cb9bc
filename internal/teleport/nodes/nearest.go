package nodes

import (
	"cmp"
	"slices"
	"strings"
)

// Nearest returns up to three hosts that the user may have meant by a name, with or without its cluster.
func Nearest(lists []List, typed string) (hosts []string) {
	const maxSuggestions = 3
	typed = strings.ToLower(typed)
	firstLabel, _, _ := strings.Cut(typed, ".")
	tolerance := min(3, max(1, len(firstLabel)/3))

	type candidate struct {
		host     string
		distance int
	}
	var nearest []candidate
	for _, l := range lists {
		for r := range l.rows() {
			name := strings.ToLower(string(r.name))
			host := l.hostName(r)
			toHost := editDistance(typed, strings.ToLower(host))
			if min(toHost, editDistance(firstLabel, name)) > tolerance || nameIfUsable(name) == "" {
				continue
			}
			nearest = append(nearest, candidate{host, min(toHost, editDistance(typed, name))})
			slices.SortFunc(nearest, func(a, b candidate) int {
				return cmp.Or(a.distance-b.distance, cmp.Compare(a.host, b.host))
			})
			nearest = slices.Compact(nearest)
			nearest = nearest[:min(maxSuggestions, len(nearest))]
		}
	}
	for _, c := range nearest {
		hosts = append(hosts, c.host)
	}
	return hosts
}

// editDistance returns the number of insertions, deletions, substitutions and swaps of adjacent bytes that turn
// a into b.
func editDistance(a, b string) int {
	twoAbove, above, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := 1; i <= len(a); i++ {
		twoAbove, above, row = above, row, twoAbove
		row[0] = i
		for j := 1; j <= len(b); j++ {
			row[j] = min(above[j], row[j-1], above[j-1]) + 1
			if a[i-1] == b[j-1] {
				row[j] = above[j-1]
			} else if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], twoAbove[j-2]+1)
			}
		}
	}
	return row[len(b)]
}
