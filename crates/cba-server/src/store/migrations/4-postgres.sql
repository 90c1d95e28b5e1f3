-- PostgreSQL only: the statements of every proof are in functions, whose plans a session keeps, also behind a
-- pooler. A plan that was made for an empty table must still use its index.
CREATE OR REPLACE FUNCTION cba_fetch(names TEXT[], attempts BYTEA[], locks BIGINT)
RETURNS TABLE (first BYTEA, second BYTEA, subject BIGINT) LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    IF locks = 1 THEN
        RETURN QUERY SELECT record, watch, NULL::bigint FROM devices WHERE name = ANY (names) FOR UPDATE SKIP LOCKED;
    ELSE
        RETURN QUERY SELECT record, watch, NULL::bigint FROM devices WHERE name = ANY (names);
    END IF;
    -- A statement of its own, which sees all that was committed before the locks were taken.
    RETURN QUERY SELECT record, NULL::bytea, 0::bigint FROM fleet
        UNION ALL SELECT found.record, NULL, wanted.place
        FROM unnest(names, attempts) WITH ORDINALITY wanted (name, id, place),
            LATERAL (SELECT record FROM verdicts WHERE device = wanted.name AND attempt = wanted.id LIMIT 1) found;
END $$;

CREATE OR REPLACE FUNCTION cba_change(
    device_1 TEXT[] = NULL, device_2 BYTEA[] = NULL, device_3 BYTEA[] = NULL,
    template_1 TEXT[] = NULL, template_2 BYTEA[] = NULL,
    refusal_1 TEXT[] = NULL, refusal_2 BYTEA[] = NULL, refusal_3 TEXT[] = NULL,
    verdict_1 TEXT[] = NULL, verdict_2 BYTEA[] = NULL, verdict_3 BIGINT[] = NULL, verdict_4 BYTEA[] = NULL,
    score_1 TEXT[] = NULL, score_2 BIGINT[] = NULL, score_3 BYTEA[] = NULL,
    entry_1 BIGINT[] = NULL, entry_2 TEXT[] = NULL, entry_3 TEXT[] = NULL, entry_4 TEXT[] = NULL,
    chunk_1 TEXT[] = NULL, chunk_2 BIGINT[] = NULL, chunk_3 BIGINT[] = NULL, chunk_4 BYTEA[] = NULL, chunk_5 BYTEA[] = NULL,
    old_chunks_1 TEXT[] = NULL, old_chunks_2 BIGINT[] = NULL, old_chunks_3 BIGINT[] = NULL
) RETURNS VOID LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
BEGIN
    IF device_1 IS NOT NULL THEN
        INSERT INTO devices (name, record, watch) SELECT unnest(device_1), unnest(device_2), unnest(device_3)
        ON CONFLICT (name) DO UPDATE SET record = excluded.record, watch = excluded.watch;
    END IF;
    IF template_1 IS NOT NULL THEN
        INSERT INTO templates SELECT unnest(template_1), unnest(template_2)
        ON CONFLICT (device) DO UPDATE SET template = excluded.template;
    END IF;
    IF refusal_1 IS NOT NULL THEN
        INSERT INTO refusals SELECT unnest(refusal_1), unnest(refusal_2), unnest(refusal_3)
        ON CONFLICT (device) DO UPDATE SET record = excluded.record, grounds = excluded.grounds;
    END IF;
    IF verdict_1 IS NOT NULL THEN
        INSERT INTO verdicts SELECT unnest(verdict_1), unnest(verdict_2), unnest(verdict_3), unnest(verdict_4);
    END IF;
    IF score_1 IS NOT NULL THEN
        INSERT INTO scores SELECT unnest(score_1), unnest(score_2), unnest(score_3) ON CONFLICT DO NOTHING;
    END IF;
    IF entry_1 IS NOT NULL THEN
        INSERT INTO audit SELECT unnest(entry_1), unnest(entry_2), unnest(entry_3), unnest(entry_4);
    END IF;
    IF chunk_1 IS NOT NULL THEN
        INSERT INTO history SELECT unnest(chunk_1), unnest(chunk_2), unnest(chunk_3), unnest(chunk_4), unnest(chunk_5)
        ON CONFLICT (device, shelf, serial) DO UPDATE SET fingerprints = excluded.fingerprints;
    END IF;
    FOR place IN 1 .. COALESCE(cardinality(old_chunks_1), 0) LOOP
        DELETE FROM history
        WHERE device = old_chunks_1[place] AND shelf = old_chunks_2[place] AND serial <= old_chunks_3[place];
    END LOOP;
END $$;
