package sshconfig

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"hwagent/internal/platform/system"
	"hwagent/internal/platform/watch"
)

// maxDepth is ssh's limit on Includes within Includes.
const maxDepth = 16

// A Config is the person's SSH configuration, without our file. It knows which files
// that is and which names occur in them. What they mean is for ssh to say.
type Config struct {
	folder       Folder
	files        []*file // the person's, and the system's
	sections     []*section
	routed       []*section // those with a ProxyJump or ProxyCommand
	secondPass   bool
	isChangeable bool // its meaning depends on more than its text

	sources []string // patterns for the files on which it depends

	// NamesOurFile has the files with an Include that names ours without a wildcard.
	NamesOurFile []string
	content      strings.Builder // of all files, to tell when they have changed
}

type file struct {
	path     string
	ours     bool
	lines    []string
	includes map[int]include // by line
}

type include struct {
	files      []*file
	unresolved []string // arguments with tokens, which only ssh can expand
}

// A section is a Host or Match line and what follows it.
type section struct {
	patterns []string
	lines    []line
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
	c.files = append(c.files, c.readFile(path, base, c.newSection([]string{"*"}), nil))
}

func (c *Config) newSection(patterns []string) *section {
	s := &section{patterns: patterns}
	c.sections = append(c.sections, s)
	return s
}

// readFile looks for relative Includes in base. The file's first lines belong to the
// section that has included it.
func (c *Config) readFile(path, base string, current *section, above []string) *file {
	f := &file{path: path, ours: c.isOurs(path), includes: make(map[int]include)}
	if f.ours || len(above) > maxDepth || slices.Contains(above, path) {
		return f
	}
	content := readRegular(path)
	c.content.WriteString(path + "\x00" + content + "\x00")
	f.lines = strings.Split(content, "\n")
	for i, text := range f.lines {
		l := parseLine(text)
		c.secondPass = c.secondPass || l.asksForSecondPass()
		c.isChangeable = c.isChangeable || l.isChangeable()
		switch l.keyword {
		case "":
		case "host", "match":
			current = c.newSection(l.hostPatterns())
		case "include":
			f.includes[i] = c.readInclude(l.args, base, current, append(slices.Clip(above), path))
		case "proxyjump", "proxycommand":
			c.routed = append(c.routed, current)
			current.lines = append(current.lines, l)
		default:
			current.lines = append(current.lines, l)
		}
	}
	return f
}

func (c *Config) readInclude(args []string, base string, current *section, above []string) (in include) {
	for _, arg := range args {
		if strings.Contains(arg, "%") || strings.Contains(arg, "${") {
			in.unresolved = append(in.unresolved, arg)
			continue
		}
		pattern := c.folder.absolute(arg, base)
		c.sources = append(c.sources, pattern)
		if c.isOurs(pattern) {
			c.NamesOurFile = append(c.NamesOurFile, above[len(above)-1])
		}
		for _, path := range c.glob(pattern) {
			in.files = append(in.files, c.readFile(path, base, current, above))
		}
	}
	return in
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

// readRegular returns "" for what is missing, and for a pipe, which could block us.
func readRegular(path string) string {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return ""
	}
	content, _ := os.ReadFile(path)
	return string(content)
}

// patterns returns each plain pattern of the Host and Match lines once, without any "!".
func (c *Config) patterns() []string {
	var all []string
	for _, s := range c.sections {
		for _, pattern := range s.patterns {
			pattern = strings.TrimPrefix(pattern, "!")
			if plainPattern.MatchString(pattern) {
				all = append(all, pattern)
			}
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// Values returns the arguments of a keyword, which is in lower case, in the sections that may apply to a name.
func (c *Config) Values(name, keyword string) (values []string) {
	for _, s := range c.sections {
		if s.mayApplyTo(name) {
			values = append(values, s.values(keyword)...)
		}
	}
	return values
}

// SinglesOut reports whether a section that is not for every host may give a name a route.
func (c *Config) SinglesOut(name string) bool {
	return c != nil && slices.ContainsFunc(c.routed, func(s *section) bool {
		return s.mayApplyTo(name) && !s.mayApplyTo(AnyHost)
	})
}

func (s *section) values(keyword string) (values []string) {
	for _, l := range s.lines {
		if l.keyword == keyword {
			values = append(values, l.args...)
		}
	}
	return values
}

// mayApplyTo errs towards yes: it knows no criteria but the host's name.
func (s *section) mayApplyTo(name string) bool {
	fits := func(pattern string) bool { return matches(pattern, name) }
	excludes := func(pattern string) bool { return strings.HasPrefix(pattern, "!") && fits(pattern[1:]) }
	return slices.ContainsFunc(s.patterns, fits) && !slices.ContainsFunc(s.patterns, excludes)
}
