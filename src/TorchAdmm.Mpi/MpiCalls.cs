using System.Runtime.InteropServices;

namespace TorchAdmm.Mpi;

/// <summary>
/// The few MPI functions that we need, on either family of implementations. Open MPI's handles are addresses of exported symbols
/// and MPICH's are 32-bit constants. Both travel in a register, so one signature serves. MPI's default is to abort on any error.
/// </summary>
internal sealed unsafe class MpiCalls
{
    private const int Tag = 0x7adc;
    private const int Serialized = 2;

    private readonly nint _library = MpiLibrary.Load();
    private readonly nint _world;
    private readonly nint _bytes;
    private readonly int _anySource;
    private readonly int _sourceInStatus;
    private readonly delegate* unmanaged<byte*, int, nint, int, int, nint, nint*, int> _send;
    private readonly delegate* unmanaged<nint*, int*, Status*, int> _test;
    private readonly delegate* unmanaged<int, int, nint, int*, Status*, int> _probe;
    private readonly delegate* unmanaged<Status*, nint, int*, int> _count;
    private readonly delegate* unmanaged<byte*, int, nint, int, int, nint, nint*, int> _receive;

    public MpiCalls()
    {
        (_world, _bytes, _anySource, _sourceInStatus) = NativeLibrary.TryGetExport(_library, "ompi_mpi_comm_world", out nint world)
            ? (world, Export("ompi_mpi_byte"), -1, 0)
            : (0x44000000, 0x4c00010d, -2, 2);
        _send = (delegate* unmanaged<byte*, int, nint, int, int, nint, nint*, int>)Export("MPI_Isend");
        _receive = (delegate* unmanaged<byte*, int, nint, int, int, nint, nint*, int>)Export("MPI_Irecv");
        _test = (delegate* unmanaged<nint*, int*, Status*, int>)Export("MPI_Test");
        _probe = (delegate* unmanaged<int, int, nint, int*, Status*, int>)Export("MPI_Iprobe");
        _count = (delegate* unmanaged<Status*, nint, int*, int>)Export("MPI_Get_count");

        int provided;
        _ = ((delegate* unmanaged<nint, nint, int, int*, int>)Export("MPI_Init_thread"))(0, 0, Serialized, &provided);
        AllowsSecondThread = provided >= Serialized;
        Rank = AskWorld("MPI_Comm_rank");
        Size = AskWorld("MPI_Comm_size");
        if (Launcher.Contradiction(Size, Launcher.Variable) is { } contradiction)
        {
            throw new PeerException(
                $"MPI finds {Size} {(Size == 1 ? "rank" : "ranks")}, but {contradiction}. The library does not belong to the launcher: "
                    + $"use its own mpirun, choose a matching srun --mpi, or set {MpiLibrary.Variable}."
            );
        }
    }

    public int Rank { get; }

    public int Size { get; }

    public bool AllowsSecondThread { get; }

    /// <summary>The buffer must be pinned until the request that this returns is done.</summary>
    public nint StartSend(Span<byte> pinned, int receiver) => Start(_send, pinned, receiver);

    public nint StartReceive(Span<byte> pinned, int sender) => Start(_receive, pinned, sender);

    public bool IsDone(nint request)
    {
        int done;
        Status status;
        _ = _test(&request, &done, &status);
        return done != 0;
    }

    public bool TryProbe(out int sender, out int length)
    {
        int found;
        int count = 0;
        Status status = default;
        _ = _probe(_anySource, Tag, _world, &found, &status);
        if (found != 0)
            _ = _count(&status, _bytes, &count);
        sender = ((int*)&status)[_sourceInStatus];
        length = count;
        return found != 0;
    }

    /// <summary>A request that is done once every rank has made one.</summary>
    public nint StartBarrier()
    {
        nint request = 0;
        _ = ((delegate* unmanaged<nint, nint*, int>)Export("MPI_Ibarrier"))(_world, &request);
        return request;
    }

    public void Close() => _ = ((delegate* unmanaged<int>)Export("MPI_Finalize"))();

    private nint Start(delegate* unmanaged<byte*, int, nint, int, int, nint, nint*, int> call, Span<byte> pinned, int peer)
    {
        nint request = 0;
        fixed (byte* first = &MemoryMarshal.GetReference(pinned))
            _ = call(first, pinned.Length, _bytes, peer, Tag, _world, &request);
        return request;
    }

    private int AskWorld(string function)
    {
        int answer;
        _ = ((delegate* unmanaged<nint, int*, int>)Export(function))(_world, &answer);
        return answer;
    }

    private nint Export(string name) =>
        NativeLibrary.TryGetExport(_library, name, out nint address)
            ? address
            : throw new DllNotFoundException($"The MPI library has no {name}. Use Open MPI 3 or later, or MPICH 3 or later.");

    /// <summary>Room for either family's MPI_Status.</summary>
    [StructLayout(LayoutKind.Sequential, Size = 64)]
    private struct Status
    {
        private readonly long _alignment;
    }
}
