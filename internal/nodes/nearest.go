package nodes

import (
	"cmp"
	"slices"
	"strings"
)

// Nearest returns up to three hosts that a person may have meant by a name, with or without its cluster.
func Nearest(lists []List, typed string) []string {
	const most = 3
	typed = strings.ToLower(typed)
	node, _, _ := strings.Cut(typed, ".")
	tolerance := min(3, max(1, len(node)/3))
	distances := make(map[string]int)
	var near []string
	for _, l := range lists {
		hosts, _ := l.Hosts()
		for _, h := range hosts {
			host, name := strings.ToLower(h.Host), strings.ToLower(h.Node)
			if min(editDistance(typed, host), editDistance(node, name)) <= tolerance {
				near = append(near, h.Host)
				distances[h.Host] = min(editDistance(typed, host), editDistance(typed, name))
			}
		}
	}
	slices.SortStableFunc(near, func(a, b string) int { return cmp.Compare(distances[a], distances[b]) })
	return near[:min(most, len(near))]
}

// editDistance counts the letters that are added, dropped, changed, or swapped with the next, between two words.
func editDistance(a, b string) int {
	var twoAbove, above []int
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := 1; i <= len(a); i++ {
		twoAbove, above, row = above, row, make([]int, len(b)+1)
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
