// Package sshconfig reads the user's SSH configuration. Config has the text of the files, and Resolve
// asks ssh what that text means for one connection. The package writes nothing.
package sshconfig

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"hwagent/internal/files"
	"hwagent/internal/openssh"
	"hwagent/internal/platform/system"
	"hwagent/internal/platform/watch"
)

// maxDepth is ssh's limit on Includes within Includes.
const maxDepth = 16

// A Config holds the settings in the user's SSH configuration files, without hwagent's generated file. It only
// knows which hosts a setting may apply to. Use Resolve to learn which settings do apply.
type Config struct {
	// All has every setting, in the order in which ssh reads them.
	All []Setting
	// Canonicalizes is true if some line turns CanonicalizeHostname on.
	Canonicalizes bool
	// Sources has glob patterns for the files on which the configuration depends.
	Sources []string

	// Includers has the files with an Include that names the generated file without a wildcard.
	Includers []string
	// IncludesGenerated is true if the generated file is included for all hosts.
	IncludesGenerated bool
	// BeforeGenerated has the settings above the first such Include.
	BeforeGenerated []Setting

	dir       string // This is the user's ~/.ssh.
	generated string // This is the path of the generated file.
	isTooDeep bool   // ssh would refuse the files, as it does when they include each other.
}

// SystemFolder returns the directory of ssh's system-wide files, such as /etc/ssh.
func SystemFolder() string {
	return filepath.Join(system.Pick("/etc", "/etc", os.Getenv("ProgramData")), "ssh")
}

// Read returns the configuration of an ssh that is started with -F configFile, or without -F if
// that is "". dir is the user's ~/.ssh. The file that hwagent generates is left out.
func Read(dir, configFile, generated string) *Config {
	c := &Config{dir: dir, generated: generated}
	if configFile != "" {
		c.readTopLevel(configFile, dir)
		return c
	}
	c.readTopLevel(filepath.Join(dir, "config"), dir)
	c.readTopLevel(filepath.Join(SystemFolder(), "ssh_config"), SystemFolder())
	return c
}

func (c *Config) readTopLevel(path, base string) {
	c.Sources = append(c.Sources, watch.Literal(path))
	c.readFile(path, base, &section{patterns: []string{"*"}}, 0)
}

// readFile adds the settings of a file and of the files that it includes. Relative Includes are looked up in
// base. The lines before the first Host or Match line belong to the including section.
func (c *Config) readFile(path, base string, including *section, depth int) {
	c.isTooDeep = c.isTooDeep || depth > maxDepth
	if c.isTooDeep {
		return
	}
	if c.isGenerated(path) {
		c.recordGenerated(including)
		return
	}
	content := files.Read(path)
	current := including
	for i, text := range strings.Split(content, "\n") {
		l := openssh.ParseLine(text)
		c.Canonicalizes = c.Canonicalizes || canonicalizes(l)
		switch l.Keyword {
		case "":
		case "host", "match":
			current = newSection(l, including)
		case "include":
			for _, included := range c.findIncluded(path, l.Args, base) {
				c.readFile(included, base, current, depth+1)
			}
		default:
			c.All = append(c.All, Setting{l, Place{path, i + 1, text}, current})
		}
	}
}

// recordGenerated records the first Include of the generated file that applies to all hosts.
func (c *Config) recordGenerated(including *section) {
	if !c.IncludesGenerated && including.isForAll() {
		c.IncludesGenerated = true
		c.BeforeGenerated = c.All
	}
}

// token matches the tokens and variables that newer releases of ssh expand in an Include. Each is replaced with
// *, so that every file that it may stand for is read.
var token = regexp.MustCompile(`%.|\$\{\w+\}`)

// findIncluded returns the files that an Include line names, and adds to Sources and Includers.
func (c *Config) findIncluded(includer string, args []string, base string) (paths []string) {
	home := strings.NewReplacer("%d/", "~/", "${HOME}/", "~/")
	for _, arg := range args {
		pattern := IncludePath(token.ReplaceAllString(home.Replace(arg), "*"), filepath.Dir(c.dir), base)
		pattern = strings.ReplaceAll(pattern, "[!", "[^") // Go negates a character class with ^.
		c.Sources = append(c.Sources, pattern)
		if c.isGenerated(pattern) {
			c.Includers = append(c.Includers, includer)
		}
		paths = append(paths, c.glob(pattern)...)
	}
	return paths
}

func canonicalizes(l openssh.Line) bool {
	return l.Keyword == "canonicalizehostname" && !slices.ContainsFunc(l.Args, openssh.IsNo)
}

// IncludePath returns the path that an Include's argument stands for. It expands "~/" to home,
// and takes a relative path to be in base.
func IncludePath(path, home, base string) string {
	if rest, ok := strings.CutPrefix(path, "~/"); ok {
		return filepath.Join(home, rest)
	}
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(base, path)
}

// glob returns the files that match an Include pattern. The generated file can match even while it is missing.
func (c *Config) glob(pattern string) []string {
	paths, _ := filepath.Glob(pattern)
	if matches, _ := filepath.Match(pattern, c.generated); matches {
		paths = append(paths, c.generated)
	}
	slices.Sort(paths)
	isHidden := func(path string) bool { return strings.HasPrefix(filepath.Base(path), ".") }
	// For ssh, a wildcard does not match a leading dot.
	return slices.DeleteFunc(slices.Compact(paths), func(path string) bool { return isHidden(path) && !isHidden(pattern) })
}

func (c *Config) isGenerated(path string) bool { return system.SameFile(path, c.generated) }

// WouldInclude reports whether ssh would read a file at path.
func (c *Config) WouldInclude(path string) bool {
	return slices.ContainsFunc(c.Sources, func(pattern string) bool {
		matches, _ := filepath.Match(pattern, path)
		return matches
	})
}
