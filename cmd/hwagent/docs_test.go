package main

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const repoRoot = "../../"

func readFile(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

// globFiles returns the files that match the patterns, which are relative to the repository's root. It fails
// the test if a pattern matches nothing.
func globFiles(t *testing.T, patterns ...string) (paths []string) {
	t.Helper()
	for _, pattern := range patterns {
		matches, _ := filepath.Glob(repoRoot + pattern)
		if len(matches) == 0 {
			t.Fatal("no file matches", pattern)
		}
		paths = append(paths, matches...)
	}
	return paths
}

// anchors returns the link anchors of a Markdown page's headings.
func anchors(page string) (names []string) {
	punctuation := regexp.MustCompile(`[^\w -]`)
	for _, heading := range findAll(`(?m)^#+ (.*)$`, page) {
		words := punctuation.ReplaceAllString(strings.ToLower(heading), "")
		names = append(names, strings.ReplaceAll(words, " ", "-"))
	}
	return names
}

func TestDocLinksResolve(t *testing.T) {
	for _, page := range globFiles(t, "*.md", "docs/*.md") {
		for _, link := range findAll(`\]\(([^):]+)\)`, readFile(t, page)) {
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
	for _, cell := range findAll(`(?m)^\| ([^|]+) \|`, section) {
		codes = append(codes, findAll("`([^`]+)`", cell)...)
	}
	return codes
}

func TestDocsExplainEveryOutcome(t *testing.T) {
	documented := codesIn(readFile(t, repoRoot+"docs/troubleshooting.md"), "The agent refuses")
	outcomes := findAll(`Outcome = "(.+)"`, readFile(t, repoRoot+"pivagent/errors.go"))
	checkSameSet(t, "outcomes", append(documented, "signed"), outcomes)
}

func TestDocsExplainEveryDoctorFinding(t *testing.T) {
	documented := codesIn(readFile(t, repoRoot+"docs/troubleshooting.md"), "What doctor finds")
	var codes []string
	for _, path := range globFiles(t, "internal/command/doctor/*.go") {
		codes = append(codes, findAll(`(?:e\.add\(\w+,|e\.addOnce\(\w+,|Code:)\s+"([^"]+)"`, readFile(t, path))...)
	}
	slices.Sort(codes)
	checkSameSet(t, "codes", documented, slices.Compact(codes))
}
