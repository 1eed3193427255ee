using System.Buffers;
using System.Diagnostics;

namespace TorchAdmm.Mpi;

/// <summary>
/// One agent for each rank of an MPI job, under <c>mpirun</c> or Slurm. Disposing it waits for all ranks and finalises MPI.
/// If a process dies first, the launcher ends the whole job.
/// </summary>
public sealed class MpiPeers : PeerGroup
{
    private static int s_connected;

    private readonly MpiCalls _mpi;
    private readonly Lock _gate = new();
    private readonly List<Transfer> _sending = [];
    private readonly List<Transfer> _receiving = [];
    private readonly Queue<Transfer> _received = new();
    private readonly List<byte[]> _spare = [];
    private readonly Thread? _progress;
    private bool _disposed;

    private MpiPeers(MpiCalls mpi)
        : base(mpi.Rank, mpi.Size)
    {
        _mpi = mpi;
        _progress = mpi.AllowsSecondThread ? new(KeepMoving) { IsBackground = true, Name = "TorchAdmm MPI" } : null;
        _progress?.Start();
    }

    /// <summary>How long disposal waits for the other ranks. After that, MPI is left unfinalised, so that exiting ends the job.</summary>
    internal TimeSpan Patience { get; set; } = TimeSpan.MaxValue;

    /// <summary>Starts MPI, which a process can do once. Set <c>TORCHADMM_MPI_LIBRARY</c> if the library is not found by itself.</summary>
    /// <exception cref="DllNotFoundException">MPI is not installed, or is of an unknown kind.</exception>
    /// <exception cref="PeerException">The launcher started another number of ranks than MPI finds.</exception>
    public static MpiPeers Connect() =>
        Interlocked.Exchange(ref s_connected, 1) == 0
            ? new(new MpiCalls())
            : throw new InvalidOperationException(
                "A process can start MPI only once. Keep the first MpiPeers, which serves any number of optimizers."
            );

    /// <inheritdoc/>
    public override void Send(int receiver, ReadOnlySpan<byte> message, bool reliable)
    {
        lock (_gate)
        {
            ObjectDisposedException.ThrowIf(_disposed, this);
            byte[] buffer = Rent(message.Length);
            message.CopyTo(buffer);
            _sending.Add(new(_mpi.StartSend(buffer.AsSpan(0, message.Length), receiver), buffer, message.Length, receiver));
        }
    }

    /// <inheritdoc/>
    public override bool TryReceive(IBufferWriter<byte> message, TimeSpan timeout, out int sender)
    {
        ArgumentNullException.ThrowIfNull(message);
        for (long start = Stopwatch.GetTimestamp(); ; Pause(start))
        {
            lock (_gate)
            {
                ObjectDisposedException.ThrowIf(_disposed, this);
                if (_received.Count == 0)
                    Progress();
                bool found = _received.TryDequeue(out var next);
                sender = next.Peer;
                if (found)
                {
                    message.Write(next.Buffer.AsSpan(0, next.Length));
                    _spare.Add(next.Buffer);
                }

                if (found || Stopwatch.GetElapsedTime(start) >= timeout)
                    return found;
            }
        }
    }

    /// <inheritdoc/>
    protected override void Dispose(bool disposing)
    {
        if (_disposed)
            return;

        nint barrier = 0;
        bool TryStartBarrier()
        {
            if (_sending.Count > 0)
                return false;
            barrier = _mpi.StartBarrier();
            return barrier != 0;
        }

        bool everyoneCame =
            Completes(TryStartBarrier) && Completes(() => _mpi.IsDone(barrier)) && Completes(() => _sending.Count + _receiving.Count == 0);
        lock (_gate)
            _disposed = true;
        _progress?.Join();
        if (everyoneCame)
            _mpi.Close();
        base.Dispose(disposing);
    }

    // MPI has no wait with a timeout. Yielding first keeps the latency low, and sleeping later leaves the core to other ranks.
    private static void Pause(long since)
    {
        if (Stopwatch.GetElapsedTime(since) < TimeSpan.FromMilliseconds(5))
            Thread.Yield();
        else
            Thread.Sleep(1);
    }

    private bool Completes(Func<bool> isDone)
    {
        for (long start = Stopwatch.GetTimestamp(); Stopwatch.GetElapsedTime(start) < Patience; Pause(start))
        {
            TurnAwayGreetings();
            lock (_gate)
            {
                if (isDone())
                    return true;
            }
        }

        return false;
    }

    // MPI moves a long message only while it is being called, and the training thread is busy with the backward pass.
    private void KeepMoving()
    {
        while (true)
        {
            Thread.Sleep(1);
            lock (_gate)
            {
                if (_disposed)
                    return;
                Progress();
            }
        }
    }

    private void Progress()
    {
        while (_mpi.TryProbe(out int sender, out int length))
        {
            byte[] buffer = Rent(length);
            _receiving.Add(new(_mpi.StartReceive(buffer.AsSpan(0, length), sender), buffer, length, sender));
        }

        for (int i = 0; i < _receiving.Count; i++)
        {
            if (IsFirstFromItsSender(i) && _mpi.IsDone(_receiving[i].Request))
            {
                _received.Enqueue(_receiving[i]);
                _receiving.RemoveAt(i--);
            }
        }

        for (int i = 0; i < _sending.Count; i++)
        {
            if (_mpi.IsDone(_sending[i].Request))
            {
                _spare.Add(_sending[i].Buffer);
                _sending.RemoveAt(i--);
            }
        }
    }

    private bool IsFirstFromItsSender(int place)
    {
        for (int earlier = 0; earlier < place; earlier++)
        {
            if (_receiving[earlier].Peer == _receiving[place].Peer)
                return false;
        }

        return true;
    }

    private byte[] Rent(int length)
    {
        const int MaxSpare = 64;
        for (int i = _spare.Count - 1; i >= 0; i--)
        {
            var buffer = _spare[i];
            if (buffer.Length >= length && buffer.Length / 4 <= length + 1024)
            {
                _spare.RemoveAt(i);
                return buffer;
            }
        }

        _spare.RemoveRange(0, Math.Max(0, _spare.Count - MaxSpare));
        return GC.AllocateUninitializedArray<byte>((int)Math.Min(length * 1.25 + 64, Array.MaxLength), pinned: true);
    }

    private readonly record struct Transfer(nint Request, byte[] Buffer, int Length, int Peer);
}
