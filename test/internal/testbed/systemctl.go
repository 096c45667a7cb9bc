//go:build linux

package testbed

import (
	"os"
	"strconv"
	"strings"
	"syscall"
)

// StandinSystemctl gives the world a systemctl that talks to no service manager.
// It notes its arguments in systemctl.log, and for start runs the unit's command
// in the background, with a service's bare PATH and its log in service.log.
func (b *Bed) StandinSystemctl() {
	b.Script("systemctl", `test "$1" = --version && exec echo systemd 252
test "$2" = show-environment && exit
cd '`+b.Dir+`' && echo "$*" >>systemctl.log
case $2 in
stop | disable)
	test -e service.pid || exit 0
	read -r pid <service.pid && rm service.pid && kill "$pid"
	while test -e "/proc/$pid/exe"; do sleep 0.05; done ;;
start)
	eval "set -- $(sed -n 's/^ExecStart=//p' home/.config/systemd/user/hwagent.service | sed 's/%%/%/g; s/\$\$/\\$/g')"
	PATH=/usr/bin:/bin setsid sh -c 'echo $$ >service.pid; exec "$@"' sh "$@" </dev/null >>service.log 2>&1 &
	until test -s service.pid; do sleep 0.01; done ;;
esac`)
	b.PrependBinToPath()
	b.Cleanup(func() {
		noted, _ := os.ReadFile(b.Path("service.pid"))
		if pid, err := strconv.Atoi(strings.TrimSpace(string(noted))); err == nil {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
	})
}
