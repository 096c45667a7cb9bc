package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const top = "../../"

func readFile(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

// filesLike fails the test if a pattern, from the top of the tree, matches nothing.
func filesLike(t *testing.T, patterns ...string) (paths []string) {
	t.Helper()
	for _, pattern := range patterns {
		matches, _ := filepath.Glob(top + pattern)
		if len(matches) == 0 {
			t.Fatal("no file is like", pattern)
		}
		paths = append(paths, matches...)
	}
	return paths
}

// anchors returns the names by which a link reaches the headings of a page.
func anchors(page string) (names []string) {
	punctuation := regexp.MustCompile(`[^\w -]`)
	for _, heading := range found(`(?m)^#+ (.*)$`, page) {
		words := punctuation.ReplaceAllString(strings.ToLower(heading), "")
		names = append(names, strings.ReplaceAll(words, " ", "-"))
	}
	return names
}

func TestLinksInTheDocsLeadSomewhere(t *testing.T) {
	for _, page := range filesLike(t, "*.md", "docs/*.md") {
		for _, link := range found(`\]\(([^):]+)\)`, readFile(t, page)) {
			file, anchor, _ := strings.Cut(link, "#")
			target := page
			if file != "" {
				target = filepath.Join(filepath.Dir(page), file)
			}
			content, err := os.ReadFile(target)
			if err != nil {
				t.Errorf("%s: %v", page, err)
			} else if anchor != "" && !slices.Contains(anchors(string(content)), anchor) {
				t.Errorf("%s: no heading for %s", page, link)
			}
		}
	}
}

// codesIn returns the codes in the first column of a section's tables.
func codesIn(page, heading string) (codes []string) {
	_, section, _ := strings.Cut(page, "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, cell := range found(`(?m)^\| ([^|]+) \|`, section) {
		codes = append(codes, found("`([^`]+)`", cell)...)
	}
	return codes
}

func TestTheDocsExplainEveryOutcome(t *testing.T) {
	documented := codesIn(readFile(t, top+"docs/troubleshooting.md"), "The agent refuses")
	outcomes := found(`Outcome = "(.+)"`, readFile(t, top+"pivagent/errors.go"))
	same(t, "outcomes", append(documented, "signed"), outcomes)
}

func TestTheDocsExplainEveryFindingOfDoctor(t *testing.T) {
	documented := codesIn(readFile(t, top+"docs/troubleshooting.md"), "What doctor finds")
	var codes []string
	for _, path := range filesLike(t, "internal/command/doctor/*.go") {
		codes = append(codes, found(`(?:e\.add\(\w+,|e\.once\(\w+,|Code:)\s+"([^"]+)"`, readFile(t, path))...)
	}
	slices.Sort(codes)
	same(t, "codes", documented, slices.Compact(codes))
}
