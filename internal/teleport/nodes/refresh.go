package nodes

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os/exec"
	"strings"
	"time"

	"github.com/gofrs/flock"

	"hwagent/certs"
	"hwagent/internal/files"
	"hwagent/internal/openssh"
	"hwagent/internal/teleport/tsh"
	"hwagent/internal/text"
)

// ErrNoLogin means that there is no valid login. tsh is then not run, because it would start a login that nobody
// can answer.
var ErrNoLogin = errors.New("you are not logged in; run: hwagent login")

// Refresh runs `tsh ls`, which may ask for the PIN or a touch. If that fails, the list stays as it was.
func (l List) Refresh(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 3*time.Minute) // That leaves time for the PIN and a touch.
	defer cancel()
	return l.refresh(ctx)
}

// refresh runs `tsh ls` under the list's lock, and writes the list and the completion file. It adds env to tsh's
// environment.
func (l List) refresh(ctx context.Context, env ...string) error {
	if _, ok := l.login(); !ok {
		return ErrNoLogin
	}
	if err := l.folder.CheckOwner(); err != nil {
		return err
	}
	if err := files.WriteNoSync(l.attemptFile(), ""); err != nil {
		return err
	}
	waitingSince := time.Now()
	lock := flock.New(l.folder.NodeListLock(l.Cluster))
	if _, err := lock.TryLockContext(ctx, 20*time.Millisecond); err != nil {
		return err
	}
	defer lock.Close()
	if isYounger(l.path(), time.Since(waitingSince)) { // Another process has refreshed it during the wait.
		return nil
	}
	printed, err := l.runTsh(ctx, env)
	if err != nil {
		return err
	}
	lines, err := parse(printed)
	if err != nil {
		return fmt.Errorf("cannot parse the output of tsh ls: %w", err)
	}
	if err := files.Replace(l.path(), lines, 0o600); err != nil {
		return err
	}
	hosts, _ := l.Hosts()
	return l.folder.WriteCompletions(l.Cluster, namesOf(hosts))
}

func (l List) attemptFile() string { return l.folder.NodeListAttempt(l.Cluster) }

// login returns the valid login with which tsh would list the cluster's nodes.
func (l List) login() (certs.Login, bool) {
	logins, _ := certs.NewStore(l.Cluster.Home).Logins()
	for _, login := range logins {
		if login.Proxy == l.Cluster.ProxyHost() && !login.Superseded && !login.Expired() {
			return login, true
		}
	}
	return certs.Login{}, false
}

func (l List) runTsh(ctx context.Context, env []string) ([]byte, error) {
	program, err := tsh.Find(ctx, l.state.Settings, l.Cluster.Home)
	if err != nil {
		return nil, err
	}
	cmd := program.Command(ctx, "ls", "--format=json", "--proxy="+l.Cluster.Proxy, "--cluster="+l.Cluster.Name)
	cmd.Env = append(cmd.Env, "TELEPORT_LOGIN_BROWSER=none") // This is in case tsh starts a new login.
	cmd.Env = append(cmd.Env, env...)
	printed, err := cmd.Output()
	if failed, ok := errors.AsType[*exec.ExitError](err); ok {
		if err := tsh.Unreachable(l.Cluster.Proxy, string(failed.Stderr)); err != nil {
			return nil, err
		}
		return nil, fmt.Errorf("tsh ls failed: %s", text.Clean(tsh.ErrorMessage(string(failed.Stderr))))
	}
	return printed, err
}

// parse converts the JSON that `tsh ls` prints into the lines of a list file.
func parse(printed []byte) (lines string, err error) {
	var nodes []struct {
		Metadata struct {
			Name   string
			Labels map[string]string
		}
		Spec struct {
			Hostname  string
			Immutable map[string]string                  `json:"immutable_labels"`
			Commands  map[string]struct{ Result string } `json:"cmd_labels"`
		}
	}
	if err := json.Unmarshal(printed, &nodes); err != nil || nodes == nil {
		return "", cmp.Or(err, errors.New("it is null"))
	}
	var w strings.Builder
	for _, node := range nodes {
		labels := make(map[string]string)
		maps.Copy(labels, node.Metadata.Labels)
		for key, command := range node.Spec.Commands {
			labels[key] = command.Result
		}
		maps.Copy(labels, node.Spec.Immutable) // These override the labels that the node chose.
		encoded, _ := json.Marshal(labels)
		if len(encoded) > maxLine/2 { // A line that is too long to read would hide all later nodes.
			encoded = []byte("{}")
		}
		name, id := nameIfUsable(node.Spec.Hostname), nameIfUsable(node.Metadata.Name)
		fmt.Fprintf(&w, "%s\t%s\t%s\n", name, id, encoded)
	}
	return w.String(), nil
}

// nameIfUsable returns name, or "" if it is unsafe as a host name. That is the case if a shell or an SSH
// configuration would interpret one of its characters, if it is too long, or if it starts with a dot or looks
// like an option.
func nameIfUsable(name string) string {
	const maxLength = 253
	if !openssh.IsHostName(name) || len(name) > maxLength || name[0] == '-' || name[0] == '.' {
		return ""
	}
	return name
}
