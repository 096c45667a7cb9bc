//go:build linux

package testbed

import (
	"os"
	"strconv"
	"strings"
	"syscall"
)

// StandinSystemctl installs a fake systemctl that uses no service manager. It logs its arguments to systemctl.log. For
// "start", it runs the unit's command in the background, with a service's minimal PATH and with its output in
// service.log.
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
		pidFile, _ := os.ReadFile(b.Path("service.pid"))
		if pid, err := strconv.Atoi(strings.TrimSpace(string(pidFile))); err == nil {
			_ = syscall.Kill(pid, syscall.SIGKILL)
		}
	})
}
