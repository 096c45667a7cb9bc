package sshconfig

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"hwagent/internal/text"
)

const (
	// AnyHost is a name for which only what applies to every host applies.
	AnyHost = "___.invalid"

	// askTimeout is for a Match exec that hangs.
	askTimeout = 10 * time.Second

	// `ssh -G` shows neither "ProxyCommand none" nor whether port 22 was chosen. So a copy
	// ends with these two values, and one that shows was not preceded by the person's.
	noRoute, noPort = "hwagent-no-route", "65535"
)

// ErrNoSSH means that there is nobody to ask, as on a machine that only has tsh.
var ErrNoSSH = errors.New("ssh cannot be run")

// An Answer is what ssh would do for a name.
type Answer struct {
	HostName, User, HostKeyAlias string
	Port                         string // "" if none is given
	Route                        Route
	ConnectTimeout               time.Duration
	BindAddress, AddressFamily   string
	PassesDescriptor             bool // ProxyUseFdpass

	IdentityAgent      string
	IdentitiesOnly     bool
	IdentityFiles      []string
	HasCertificateFile bool

	UserKnownHosts, GlobalKnownHosts []string
	KnownHostsCommand                string

	xAuthLocation string
}

// A Route is the way to a host. It is empty if none is given, and its Command is
// "none" if the person has asked for the direct way.
type Route struct{ Command, Jump string }

var teleportCommand = regexp.MustCompile(`(^|[\s/\\"'])(tsh(\.exe)?["']?\s|proxy["']? ["']?--cluster=)`)

// RunsTsh reports whether the route is through tsh, perhaps by `hwagent proxy`.
func (r Route) RunsTsh() bool { return teleportCommand.MatchString(r.Command) }

// Words returns the route's command, cut as a shell would.
func (r Route) Words() []string { return splitWords(strings.ReplaceAll(r.Command, "%%", "%")) }

// A configCopy is a Config in a temporary folder, with other text in place of our file.
// That is how ssh can be asked about it, however the person has included ours.
type configCopy struct {
	dir, top  string
	ours      string
	edit      func(Place) string // if not nil, gives the text for each line
	originals []string           // by the number of their copy
	env       []string
}

// questionAbout is for a name of our own choice.
func questionAbout(name string) []string { return CallTo(name).WithoutLookUps().Question() }

// askCopy asks one question about a copy.
func (c *Config) askCopy(ctx context.Context, ours string, edit func(Place) string, args []string) (Answer, error) {
	cp, err := c.copyWith(ours, edit)
	if err != nil {
		return Answer{}, err
	}
	defer cp.Close()
	return cp.ask(ctx, args...)
}

func (c *Config) copyWith(ours string, edit func(Place) string) (*configCopy, error) {
	dir, err := os.MkdirTemp("", "hwagent-ssh-")
	if err != nil && os.MkdirAll(c.folder.Extras(), 0o700) == nil { // TMPDIR may lead nowhere
		dir, err = os.MkdirTemp(c.folder.Extras(), "copy-")
	}
	if err != nil {
		return nil, err
	}
	cp := &configCopy{dir: dir, ours: ours, edit: edit, env: os.Environ()}
	last := "Match all"
	if c.secondPass {
		last = "Match final"
	}
	cp.top, err = cp.write(&file{
		lines:    []string{"Include", last, "ProxyCommand " + noRoute, "Port " + noPort},
		includes: map[int]include{0: {files: c.files}},
	})
	if err != nil {
		cp.Close()
		return nil, err
	}
	return cp, nil
}

// write copies a file, with its Include lines pointing at copies too.
func (cp *configCopy) write(f *file) (string, error) {
	lines := slices.Clone(f.lines)
	if f.ours {
		lines = strings.Split(cp.ours, "\n")
	}
	if cp.edit != nil && f.path != "" {
		for i, text := range lines {
			lines[i] = cp.edit(Place{f.path, i + 1, text})
		}
	}
	for i, in := range f.includes {
		paths := slices.Clone(in.unresolved)
		for _, included := range in.files {
			path, err := cp.write(included)
			if err != nil {
				return "", err
			}
			paths = append(paths, path)
		}
		lines[i] = ""
		for _, path := range paths {
			lines[i] = cmp.Or(lines[i], "Include") + " " + quoted(path)
		}
	}
	path := cp.pathOf(len(cp.originals))
	cp.originals = append(cp.originals, f.path)
	return path, os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600)
}

func (cp *configCopy) pathOf(number int) string {
	return filepath.Join(cp.dir, fmt.Sprint(number, ".copy"))
}

// Close removes the copy.
func (cp *configCopy) Close() { _ = os.RemoveAll(cp.dir) }

// ask runs `ssh -G` with the rest of a command line. That runs the person's Match exec commands.
func (cp *configCopy) ask(ctx context.Context, args ...string) (Answer, error) {
	printed, err := runSSH(ctx, cp.env, append([]string{"-F", cp.top}, args...))
	if errors.Is(err, ErrNoSSH) {
		return Answer{}, err
	}
	if err != nil {
		complaint := err.Error()
		for number, original := range cp.originals {
			complaint = strings.ReplaceAll(complaint, cp.pathOf(number), original)
		}
		return Answer{}, errors.New(complaint)
	}
	return parseAnswer(printed), nil
}

func runSSH(ctx context.Context, env, args []string) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, cmp.Or(FindProgram("ssh"), "ssh"), append([]string{"-G"}, args...)...)
	cmd.Env = env
	cmd.WaitDelay = 100 * time.Millisecond // a Match exec may leave a program behind, which keeps the pipes open
	printed, err := cmd.Output()
	if errors.Is(err, exec.ErrWaitDelay) {
		err = nil
	}
	if failed, ok := errors.AsType[*exec.ExitError](err); ok && len(failed.Stderr) > 0 {
		return "", errors.New(text.Clean(firstComplaint(string(failed.Stderr))))
	}
	if err != nil && cmd.Process == nil && ctx.Err() == nil {
		return "", fmt.Errorf("%w: %w", ErrNoSSH, err)
	}
	if err != nil {
		return "", fmt.Errorf("ssh -G: %w", err)
	}
	return string(printed), nil
}

func firstComplaint(stderr string) string {
	for complaint := range strings.Lines(stderr) {
		if !strings.HasPrefix(complaint, "Pseudo-terminal") {
			return strings.TrimSpace(complaint)
		}
	}
	return strings.TrimSpace(stderr)
}

func parseAnswer(printed string) Answer {
	values := make(map[string]string)
	var identityFiles []string
	for l := range strings.Lines(printed) {
		keyword, value, _ := strings.Cut(strings.TrimRight(l, "\r\n"), " ")
		values[keyword] = value
		if keyword == "identityfile" {
			identityFiles = append(identityFiles, value)
		}
	}
	seconds, _ := strconv.Atoi(values["connecttimeout"])
	a := Answer{
		HostName: values["hostname"], User: values["user"], HostKeyAlias: values["hostkeyalias"], Port: values["port"],
		Route:              Route{values["proxycommand"], values["proxyjump"]},
		ConnectTimeout:     time.Duration(seconds) * time.Second,
		BindAddress:        values["bindaddress"],
		AddressFamily:      values["addressfamily"],
		PassesDescriptor:   values["proxyusefdpass"] == "yes",
		KnownHostsCommand:  values["knownhostscommand"],
		xAuthLocation:      values["xauthlocation"],
		IdentityAgent:      values["identityagent"],
		IdentitiesOnly:     values["identitiesonly"] == "yes",
		IdentityFiles:      identityFiles,
		HasCertificateFile: values["certificatefile"] != "",
		UserKnownHosts:     splitPaths(values["userknownhostsfile"]),
		GlobalKnownHosts:   splitPaths(values["globalknownhostsfile"]),
	}
	if a.Port == noPort {
		a.Port = ""
	}
	switch a.Route {
	case Route{}:
		a.Route.Command = "none"
	case Route{Command: noRoute}:
		a.Route = Route{}
	}
	return a
}

var nextPath = regexp.MustCompile(` (/|~|[A-Za-z]:[/\\]|__PROGRAMDATA__)`)

// splitPaths parts a list that ssh has printed with spaces between the paths and in them.
func splitPaths(list string) []string {
	if list == "" || list == "none" {
		return nil
	}
	return strings.Split(nextPath.ReplaceAllString(list, "\n$1"), "\n")
}
