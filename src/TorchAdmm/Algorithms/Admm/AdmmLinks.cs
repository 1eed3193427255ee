using System.Numerics;
using System.Runtime.CompilerServices;

namespace TorchAdmm;

/// <summary>An agent's <see cref="AdmmLink{T, TState}"/>s. ADMM conserves no sum, so one can come and go without any other being repaired.</summary>
internal sealed class AdmmLinks<T, TState>
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    private readonly RuleSetup _setup;

    public AdmmLinks(RuleSetup setup)
    {
        _setup = setup;
        Whole = new(() => new(setup.Layout.Length));
        All = [.. setup.Neighbours.Select(neighbour => new AdmmLink<T, TState>(setup, neighbour, Whole))];
        ListOpen();
    }

    /// <summary>Scratch for compressors that need their residual whole, and for messages that cannot be added in 16 bits.</summary>
    public Lazy<AlignedVector<T>> Whole { get; }

    public AdmmLink<T, TState>[] All { get; private set; }

    public LinkMemory<T, TState>[] Open { get; private set; } = [];

    /// <summary>For each open link, its half for y and then its half for s.</summary>
    public AdmmHalf<T, TState>[] OpenHalves { get; private set; } = [];

    /// <summary>1 / (1 + ρ d), for the d links now open.</summary>
    public T Share { get; private set; }

    public void Add()
    {
        All = [.. All, new(_setup, _setup.Topology.Agents + All.Length, Whole)];
        ListOpen();
    }

    public void SetOpen(int link, bool isOpen)
    {
        All[link].IsOpen = isOpen;
        ListOpen();
    }

    /// <summary>Links that were added for stand-ins are not saved.</summary>
    public void Persist(StateArchive archive)
    {
        foreach (var link in All.Take(_setup.Neighbours.Count))
        {
            link.Y.Persist(archive);
            link.S.Persist(archive);
            link.IsOpen = archive.Version < 2 || archive.Exchange(link.IsOpen);
        }

        ListOpen();
    }

    private void ListOpen()
    {
        var open = Array.FindAll(All, link => link.IsOpen);
        Open = [.. open.Select(link => new LinkMemory<T, TState>(link))];
        OpenHalves = [.. open.SelectMany(link => new[] { link.Y, link.S })];
        Share = T.CreateTruncating(1 / (1 + _setup.Rho * open.Length));
    }
}

/// <summary>A link's six vectors as bare addresses, so that the sweep follows no references.</summary>
internal readonly unsafe struct LinkMemory<T, TState>(AdmmLink<T, TState> link)
    where T : unmanaged, IFloatingPointIeee754<T>
    where TState : unmanaged
{
    public readonly TState* Zy = link.Y.Z.Pointer;
    public readonly TState* My = link.Y.M.Pointer;
    public readonly TState* Hy = link.Y.H.Pointer;
    public readonly TState* Zs = link.S.Z.Pointer;
    public readonly TState* Ms = link.S.M.Pointer;
    public readonly TState* Hs = link.S.H.Pointer;

    // Sixteen streams are more than the hardware prefetcher follows well. Asking for them takes a third off a large step.
    [MethodImpl(MethodImplOptions.AggressiveInlining)]
    public static void Prefetch(nint i, T* weights, T* gradient, T* momentum, T* estimate, ReadOnlySpan<LinkMemory<T, TState>> links)
    {
        i += 512 / sizeof(T);
        Simd.Prefetch(weights + i);
        Simd.Prefetch(gradient + i);
        Simd.Prefetch(momentum + i);
        Simd.Prefetch(estimate + i);
        foreach (ref readonly var link in links)
        {
            Simd.Prefetch(link.Zy + i);
            Simd.Prefetch(link.Zs + i);
            Simd.Prefetch(link.Hy + i);
            Simd.Prefetch(link.Hs + i);
            Simd.Prefetch(link.My + i);
            Simd.Prefetch(link.Ms + i);
        }
    }
}
