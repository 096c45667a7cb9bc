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
	folder   Folder
	settings []Setting // in the order in which ssh reads them

	canonicalizes bool // some line turns CanonicalizeHostname on
	isTooDeep     bool // ssh refuses it, as it does files that include each other

	sources []string // patterns for the files on which it depends

	// NamesOurFile has the files with an Include that names ours without a wildcard.
	NamesOurFile []string
	beforeOurs   []Setting // those above the first Include of our file for all hosts
	includesOurs bool      // there is such an Include
}

// SystemFolder is where ssh has its files for all users.
func SystemFolder() string {
	return filepath.Join(system.Pick("/etc", "/etc", os.Getenv("ProgramData")), "ssh")
}

// Read returns the configuration of an ssh that is started with -F configFile, or
// without -F if that is "".
func (f Folder) Read(configFile string) *Config {
	c := &Config{folder: f}
	if configFile != "" {
		c.readTop(configFile, string(f))
		return c
	}
	c.readTop(f.Config(), string(f))
	c.readTop(filepath.Join(SystemFolder(), "ssh_config"), SystemFolder())
	return c
}

func (c *Config) readTop(path, base string) {
	c.sources = append(c.sources, watch.Literal(path))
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
		c.canonicalizes = c.canonicalizes || canonicalizes(l)
		switch l.Keyword {
		case "":
		case "host", "match":
			current = newSection(l, including)
		case "include":
			for _, included := range c.findIncluded(path, l.Args, base) {
				c.readFile(included, base, current, depth+1)
			}
		default:
			c.settings = append(c.settings, Setting{l, Place{path, i + 1, text}, current})
		}
	}
}

func (c *Config) noteOurFile(including *section) {
	if !c.includesOurs && including.isForAll() {
		c.includesOurs, c.beforeOurs = true, c.settings
	}
}

// token is what newer releases of ssh expand in an Include. Any file that it may stand for is read.
var token = regexp.MustCompile(`%.|\$\{\w+\}`)

func (c *Config) findIncluded(includer string, args []string, base string) (paths []string) {
	home := strings.NewReplacer("%d/", "~/", "${HOME}/", "~/")
	for _, arg := range args {
		pattern := c.folder.absolute(token.ReplaceAllString(home.Replace(arg), "*"), base)
		pattern = strings.ReplaceAll(pattern, "[!", "[^") // as Go writes "none of these"
		c.sources = append(c.sources, pattern)
		if c.isOurs(pattern) {
			c.NamesOurFile = append(c.NamesOurFile, includer)
		}
		paths = append(paths, c.glob(pattern)...)
	}
	return paths
}

func canonicalizes(l openssh.Line) bool {
	return l.Keyword == "canonicalizehostname" && !slices.ContainsFunc(l.Args, openssh.IsNo)
}

// absolute expands "~/", and takes a relative path to be in base.
func (f Folder) absolute(path, base string) string {
	if rest, ok := strings.CutPrefix(path, "~/"); ok {
		return filepath.Join(f.home(), rest)
	}
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(base, path)
}

// glob counts our file in even while that is missing.
func (c *Config) glob(pattern string) []string {
	paths, _ := filepath.Glob(pattern)
	if fits, _ := filepath.Match(pattern, c.folder.Generated()); fits {
		paths = append(paths, c.folder.Generated())
	}
	slices.Sort(paths)
	isHidden := func(path string) bool { return strings.HasPrefix(filepath.Base(path), ".") }
	// For ssh, a wildcard does not match a leading dot.
	return slices.DeleteFunc(slices.Compact(paths), func(path string) bool { return isHidden(path) && !isHidden(pattern) })
}

func (c *Config) isOurs(path string) bool { return system.SameFile(path, c.folder.Generated()) }

// wouldInclude reports whether ssh would read a file at path.
func (c *Config) wouldInclude(path string) bool {
	return slices.ContainsFunc(c.sources, func(pattern string) bool {
		fits, _ := filepath.Match(pattern, path)
		return fits
	})
}
