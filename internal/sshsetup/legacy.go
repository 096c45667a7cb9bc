package sshsetup

import (
	"errors"
	"os"
	"path/filepath"
)

// This file exists only for the files that earlier releases wrote. hwagent.conf has had these formats:
//
//	1 and 2  The socket is on the second line, where later formats have socketPlaceholder.
//	3        The socket is on format3SocketLine.
//	current  The socket is on socketLine.
//
// parseState reads all of them, and sets IsOutdated for the earlier ones. The next write uses the current format.

const format3SocketLine = "# agent-socket %q\n"

// obsoleteFiles are patterns for the caches that earlier releases kept in the state directory.
var obsoleteFiles = []string{
	"answers", "searched", "ssh/asking", "ssh/ask-*", "nodes/*/*/absent", "nodes/*/*/known_hosts",
}

// fillInLegacyFields sets what the earlier formats do not store, which is whether the user chose the path of tsh.
func (s *State) fillInLegacyFields() { s.TshIsChosen = filepath.IsAbs(s.Tsh) }

func (f Folder) removeObsoleteFiles() error {
	var errs []error
	for _, pattern := range obsoleteFiles {
		for _, path := range f.globStateDir(pattern) {
			errs = append(errs, os.RemoveAll(path))
		}
	}
	return errors.Join(errs...)
}
