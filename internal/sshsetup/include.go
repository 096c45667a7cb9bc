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

// Include is the only line that hwagent adds to the user's configuration. ssh looks for the file in ~/.ssh and
// ignores its absence, so the line works on every machine that shares that configuration.
const Include = "Include " + generatedName

// Installed reports whether there is a generated hwagent.conf, or an Include that names it.
func (f Folder) Installed() bool {
	_, isGenerated := f.State()
	return isGenerated || len(f.Read("").Includers) > 0
}

// AddInclude puts the Include line at the top of the user's configuration, where it is outside any Host block.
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

// Uninstall removes hwagent.conf from the user's Include lines, and deletes the generated files.
func (f Folder) Uninstall() error {
	unlock, err := f.lock()
	if err != nil {
		return err
	}
	errs := f.removeIncludeAndFile()
	unlock()
	errs = append(errs, f.removeStateDir()) // Windows cannot remove a lock file that is held.
	return errors.Join(errs...)
}

// removeStateDir tries twice, because an agent that was waiting for the lock creates the lock file again.
func (f Folder) removeStateDir() error {
	if os.RemoveAll(f.StateDir()) == nil {
		return nil
	}
	return os.RemoveAll(f.StateDir())
}

func (f Folder) removeIncludeAndFile() (errs []error) {
	if slices.Contains(f.Read("").Includers, f.Config()) {
		if _, err := f.edit(false, f.withoutInclude); err != nil {
			errs = append(errs, fmt.Errorf("cannot change %s: %w", f.Config(), err))
		}
	}
	for _, path := range f.Read("").Includers {
		errs = append(errs, fmt.Errorf("remove %s from the Include line in %s yourself, "+
			"or a running agent will recreate the file", generatedName, path))
	}
	if _, isGenerated := f.State(); isGenerated {
		errs = append(errs, os.Remove(f.Generated()))
	}
	return errs
}

// withoutInclude returns content without the Include of hwagent.conf. If a line names several files, the others
// stay.
func (f Folder) withoutInclude(content []byte) (changed []byte) {
	isGenerated := func(arg string) bool { return sshconfig.IncludePath(arg, f.home(), string(f)) == f.Generated() }
	for text := range strings.Lines(string(content)) {
		l := openssh.ParseLine(text)
		i := slices.IndexFunc(l.Args, isGenerated)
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
