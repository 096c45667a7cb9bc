package peer

import (
	"encoding/binary"
	"strings"

	"golang.org/x/sys/unix"
)

func ask(fd int) (pid, uid int, err error) {
	cred, err := unix.GetsockoptXucred(fd, unix.SOL_LOCAL, unix.LOCAL_PEERCRED)
	if err != nil {
		return 0, 0, err
	}
	pid, err = unix.GetsockoptInt(fd, unix.SOL_LOCAL, unix.LOCAL_PEERPID)
	return pid, int(cred.Uid), err
}

func describe(pid int) (names, args []string) {
	// The layout is argc, the executable's path, padding, then the arguments.
	if raw, err := unix.SysctlRaw("kern.procargs2", pid); err == nil && len(raw) > 4 {
		exe, rest, _ := strings.Cut(string(raw[4:]), "\x00")
		names, args = append(names, exe), strings.Split(strings.TrimLeft(rest, "\x00"), "\x00")
		args = args[:min(len(args), int(binary.NativeEndian.Uint32(raw)))]
	}
	if info, err := unix.SysctlKinfoProc("kern.proc.pid", pid); err == nil {
		names = append(names, unix.ByteSliceToString(info.Proc.P_comm[:]))
	}
	return names, args
}

func running() (pids []int) {
	all, _ := unix.SysctlKinfoProcSlice("kern.proc.all")
	for i := range all {
		pids = append(pids, int(all[i].Proc.P_pid))
	}
	return pids
}
