package sshsetup

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"

	"hwagent/internal/files"
)

// ssh reads the generated files for every host, and refuses to run if one of them has a bad
// line or a bad mode. This file detects such damage.
//
// Comparing a file with what this process would write is not enough, because the agent of another
// machine may share the home and write other paths. So each file ends with a checksum.

const checksumPrefix = "# checksum "

// A generatedFile is the path of a generated file, and the content that it should have.
type generatedFile struct{ path, content string }

func newGeneratedFile(path, body string) generatedFile {
	return generatedFile{path, withChecksum(body)}
}

func withChecksum(body string) string {
	return fmt.Sprintf("%s%s%.8x\n", body, checksumPrefix, sha256.Sum256([]byte(body)))
}

func (g generatedFile) isCurrent() bool {
	return files.Read(g.path) == g.content && hasSafeMode(g.path)
}

// isIntact reports whether a generated file is just as some hwagent wrote it.
func isIntact(path string) bool { return hasValidChecksum(files.Read(path)) && hasSafeMode(path) }

func hasValidChecksum(content string) bool {
	end := strings.LastIndex(content, checksumPrefix)
	return end >= 0 && content == withChecksum(content[:end])
}

// hasSafeMode reports whether only the file's owner can write to it, as ssh demands.
func hasSafeMode(path string) bool {
	info, err := os.Stat(path)
	return err == nil && (runtime.GOOS == "windows" || info.Mode().Perm()&0o022 == 0)
}

// generatedPaths returns the paths of the files that render produces.
func (f Folder) generatedPaths() []string {
	return []string{f.KnownHosts(), f.routeScript(), f.verifyFile(), f.matchFile(), f.Generated()}
}

// DamagedFiles returns the generated files that are missing, unreadable or changed.
func (f Folder) DamagedFiles() []string {
	return append(slices.DeleteFunc(f.generatedPaths(), isIntact), f.damagedCompletions()...)
}

// damagedCompletions returns the completion files that are damaged. They are checked line by line, because an
// earlier release wrote them without a checksum.
func (f Folder) damagedCompletions() []string {
	return slices.DeleteFunc(f.globStateDir(completionPattern), func(path string) bool {
		return hasSafeMode(path) && isCompletionFile(files.Read(path))
	})
}

// removeDamagedCompletions deletes the damaged completion files. The next refresh of a node list writes its file
// again.
func (f Folder) removeDamagedCompletions() error {
	var errs []error
	for _, path := range f.damagedCompletions() {
		errs = append(errs, os.RemoveAll(path))
	}
	return errors.Join(errs...)
}
