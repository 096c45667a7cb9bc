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

// A Config is the text of the person's SSH configuration, without our file. It knows
// which settings there are, and for which names at most. What they mean is for ssh to say.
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

	dir       string // the user's ~/.ssh
	generated string // the path of the generated file
	isTooDeep bool   // true if ssh would refuse the files, as it does when they include each other
}

// SystemFolder is where ssh has its files for all users.
func SystemFolder() string {
	return filepath.Join(system.Pick("/etc", "/etc", os.Getenv("ProgramData")), "ssh")
}

// Read returns the configuration of an ssh that is started with -F configFile, or without -F if
// that is "". dir is the user's ~/.ssh. The file that hwagent generates is left out.
func Read(dir, configFile, generated string) *Config {
	c := &Config{dir: dir, generated: generated}
	if configFile != "" {
		c.readTop(configFile, dir)
		return c
	}
	c.readTop(filepath.Join(dir, "config"), dir)
	c.readTop(filepath.Join(SystemFolder(), "ssh_config"), SystemFolder())
	return c
}

func (c *Config) readTop(path, base string) {
	c.Sources = append(c.Sources, watch.Literal(path))
	c.readFile(path, base, &section{patterns: []string{"*"}}, 0)
}

// readFile looks for relative Includes in base. The file's first lines belong to the
// section that has included it.
func (c *Config) readFile(path, base string, including *section, depth int) {
	c.isTooDeep = c.isTooDeep || depth > maxDepth
	if c.isTooDeep {
		return
	}
	if c.isOurs(path) {
		c.noteOurFile(including)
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

func (c *Config) noteOurFile(including *section) {
	if !c.IncludesGenerated && including.isForAll() {
		c.IncludesGenerated, c.BeforeGenerated = true, c.All
	}
}

// token is what newer releases of ssh expand in an Include. Any file that it may stand for is read.
var token = regexp.MustCompile(`%.|\$\{\w+\}`)

func (c *Config) findIncluded(includer string, args []string, base string) (paths []string) {
	home := strings.NewReplacer("%d/", "~/", "${HOME}/", "~/")
	for _, arg := range args {
		pattern := IncludePath(token.ReplaceAllString(home.Replace(arg), "*"), filepath.Dir(c.dir), base)
		pattern = strings.ReplaceAll(pattern, "[!", "[^") // as Go writes "none of these"
		c.Sources = append(c.Sources, pattern)
		if c.isOurs(pattern) {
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

// glob counts our file in even while that is missing.
func (c *Config) glob(pattern string) []string {
	paths, _ := filepath.Glob(pattern)
	if fits, _ := filepath.Match(pattern, c.generated); fits {
		paths = append(paths, c.generated)
	}
	slices.Sort(paths)
	isHidden := func(path string) bool { return strings.HasPrefix(filepath.Base(path), ".") }
	// For ssh, a wildcard does not match a leading dot.
	return slices.DeleteFunc(slices.Compact(paths), func(path string) bool { return isHidden(path) && !isHidden(pattern) })
}

func (c *Config) isOurs(path string) bool { return system.SameFile(path, c.generated) }

// WouldInclude reports whether ssh would read a file at path.
func (c *Config) WouldInclude(path string) bool {
	return slices.ContainsFunc(c.Sources, func(pattern string) bool {
		fits, _ := filepath.Match(pattern, path)
		return fits
	})
}
