using System.Runtime.InteropServices;

namespace TorchAdmm.Tables;

/// <summary>
/// The numbers that a survey parsed, so that later passes need not parse them again. All but the last rows go to a temporary file, as they
/// take twice the memory of the table in floats.
/// </summary>
internal sealed class NumberSpool(int width) : IDisposable
{
    private readonly int _rowsABlock = Math.Max(1, (1 << 16) / width);
    private FileStream? _file;
    private int _blocksWritten;
    private int _rowsInTail;

    /// <summary>False if the file could not be written, in which case the table is simply parsed again.</summary>
    public bool IsWhole { get; private set; } = true;

    private double[] Tail => field ??= NewBlock();

    /// <summary>Room for the next row.</summary>
    public Span<double> Append()
    {
        if (_rowsInTail == _rowsABlock)
            WriteTail();
        return Tail.AsSpan(width * _rowsInTail++, width);
    }

    public double[] NewBlock() => new double[_rowsABlock * width];

    /// <summary>For rows in order: reads the row's block when it begins one, and returns where in the block the row is.</summary>
    public int Fetch(int row, double[] block)
    {
        var (index, place) = Math.DivRem(row, _rowsABlock);
        if (place == 0 && index == _blocksWritten)
        {
            Tail.CopyTo(block, 0);
        }
        else if (place == 0)
        {
            _file!.Position = (long)index * block.Length * sizeof(double);
            _file.ReadExactly(MemoryMarshal.AsBytes(block.AsSpan()));
        }

        return place * width;
    }

    public void Dispose() => _file?.Dispose();

    private void WriteTail()
    {
        try
        {
            if (IsWhole)
            {
                _file ??= InputFile.NewTemporary();
                _file.Write(MemoryMarshal.AsBytes(Tail.AsSpan()));
            }
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            IsWhole = false;
            Dispose();
        }

        _blocksWritten++;
        _rowsInTail = 0;
    }
}
