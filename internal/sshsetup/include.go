package sshsetup

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"hwagent/internal/openssh"
	"hwagent/internal/openssh/sshconfig"
)

// Include is the one line that goes into the person's configuration. ssh looks
// for the file in ~/.ssh and ignores its absence, so the line suits every machine
// that shares that configuration.
const Include = "Include " + generatedName

// Installed reports whether there is a file of ours, or an Include that names it.
func (f Folder) Installed() bool {
	_, ours := f.State()
	return ours || len(f.Read("").Includers) > 0
}

// AddInclude puts the line at the top, where no Host block can claim it.
func (f Folder) AddInclude() (changed bool, err error) {
	unlock, err := f.lock()
	if err != nil {
		return false, err
	}
	defer unlock()
	changed, err = f.edit(true, func(content []byte) []byte {
		end := "\n"
		if line, _, _ := bytes.Cut(content, []byte("\n")); bytes.HasSuffix(line, []byte("\r")) {
			end = "\r\n"
		}
		return slices.Concat([]byte(Include+end), f.withoutInclude(content))
	})
	if err != nil {
		return false, fmt.Errorf("cannot change %s: %w\nadd this line at its top yourself: %s", f.Config(), err, Include)
	}
	return changed, nil
}

// Uninstall takes our file out of the person's Include lines, and removes what we have written.
func (f Folder) Uninstall() error {
	unlock, err := f.lock()
	if err != nil {
		return err
	}
	problems := f.withdraw()
	unlock()
	problems = append(problems, f.removeStateDir()) // Windows cannot remove a lock file that is held.
	return errors.Join(problems...)
}

// removeStateDir tries twice, because an agent that was waiting for the lock creates the lock file again.
func (f Folder) removeStateDir() error {
	if os.RemoveAll(f.StateDir()) == nil {
		return nil
	}
	return os.RemoveAll(f.StateDir())
}

func (f Folder) withdraw() (problems []error) {
	if slices.Contains(f.Read("").Includers, f.Config()) {
		if _, err := f.edit(false, f.withoutInclude); err != nil {
			problems = append(problems, fmt.Errorf("cannot change %s: %w", f.Config(), err))
		}
	}
	for _, path := range f.Read("").Includers {
		problems = append(problems, fmt.Errorf("remove %s from the Include line in %s yourself, "+
			"or a running agent brings the file back", generatedName, path))
	}
	if _, ours := f.State(); ours {
		problems = append(problems, os.Remove(f.Generated()))
	}
	return problems
}

// withoutInclude keeps the other files of a line that names several.
func (f Folder) withoutInclude(content []byte) (changed []byte) {
	for text := range strings.Lines(string(content)) {
		l := openssh.ParseLine(text)
		i := slices.IndexFunc(l.Args, func(arg string) bool { return sshconfig.IncludePath(arg, f.home(), string(f)) == f.Generated() })
		switch {
		case l.Keyword != "include" || i < 0:
			changed = append(changed, text...)
		case len(l.Args) > 1:
			word := regexp.MustCompile(`([ \t=])["']?` + regexp.QuoteMeta(l.Args[i]) + `["']?([ \t]+|(\r?\n|\z))`)
			changed = append(changed, word.ReplaceAllString(text, "$1$3")...)
		}
	}
	return changed
}
